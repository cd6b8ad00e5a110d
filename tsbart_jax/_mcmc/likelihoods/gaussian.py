"""Normal errors with an unknown variance."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from tsbart_jax._mcmc.cells import Cells, Values
from tsbart_jax._mcmc.likelihoods.base import Likelihood, Working
from tsbart_jax._mcmc.normal import log_density
from tsbart_jax._mcmc.random import Stream


class Noise(eqx.Module):
    """sigma^2 given the residuals is (squares + their sum of squares) / chi^2(degrees)."""

    degrees: Float[Any, ""]  # nu + N
    squares: Float[Any, ""]  # nu lambda, plus the spread within cells
    start: Float[Any, ""]

    def draw(self, stream: Stream, squares: Float[Array, ""]) -> Float[Array, ""]:
        """sigma from its conditional posterior."""
        chi_squared = 2 * stream.gamma(self.degrees / 2)
        return jnp.sqrt((self.squares + squares) / chi_squared)


class Gaussian(Likelihood):
    """Each cell holds the total weight and the mean of its rows, less the baseline."""

    weight: Float[Any, "block cell"]
    mean: Float[Any, "block cell"]
    noise: Noise
    unit_cell: Int[Any, " unit"]
    unit_response: Float[Any, " unit"]
    unit_count: Float[Any, " unit"]

    @property
    def unit_weight(self) -> Float[Any, " unit"]:
        """How many times each unit counts."""
        return self.unit_count

    def init(self) -> Working:
        """sigma starts at its prior estimate."""
        return Working(self.weight, self.mean, self.noise.start)

    def update(self, stream: Stream, working: Working, fit: Values, cells: Cells) -> Working:
        """Draw sigma."""
        squares = cells.total(working.weight * (working.response - fit) ** 2)
        return Working(working.weight, working.response, self.noise.draw(stream, squares))

    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """Normal log densities."""
        errors = (self.unit_response - fit.ravel()[self.unit_cell]) / working.sigma
        return log_density(errors) - jnp.log(working.sigma)

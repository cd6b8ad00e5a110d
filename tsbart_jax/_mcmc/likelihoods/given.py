"""Normal errors whose variances and offsets another sampler draws."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsbart_jax._mcmc.cells import Cells, Values
from tsbart_jax._mcmc.likelihoods.base import Likelihood, Working
from tsbart_jax._mcmc.normal import log_density
from tsbart_jax._mcmc.random import Stream


class Given(Likelihood):
    """One row per occupied cell. The caller sets the Gaussian problem before each sweep."""

    occupied: Float[Any, "block cell"]

    @property
    def unit_weight(self) -> Float[Any, " unit"]:
        """How many times each unit counts."""
        return self.occupied.ravel()

    def init(self) -> Working:
        """A placeholder of the right shapes."""
        return Working(self.occupied, jnp.zeros_like(self.occupied), jnp.float32(1))

    def update(self, stream: Stream, working: Working, fit: Values, cells: Cells) -> Working:
        """There is nothing to draw."""
        return working

    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """Normal log densities."""
        root = jnp.sqrt(working.weight)
        return (log_density(root * (working.response - fit)) + jnp.log(root)).ravel()

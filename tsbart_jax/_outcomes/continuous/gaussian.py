"""Normal errors with an unknown variance."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._mcmc.indexing import take
from tsbart_jax._mcmc.likelihood import Errors, Observed, Working
from tsbart_jax._mcmc.normal import log_density
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._stored import stored

N_STEPS, ANNEALED, DECADES = 32, 0.8, 3  # the floor on sigma falls this far in this much of warm-up
DIVERGED = 1e3  # times both sd(y) and the prior's estimate of sigma


@stored("noise prior", "degrees squares start heat", heat="first_floor")
class Noise(eqx.Module):
    """sigma^2 given the residuals is (squares + their sum of squares) / chi^2(degrees)."""

    degrees: Float[Any, ""]  # nu + N
    squares: Float[Any, ""]  # nu lambda, plus the spread within cells
    start: Float[Any, ""]
    first_floor: Float[Any, ""]  # the floor on sigma as warm-up begins, or 0

    def draw(self, stream: Stream, squares: Float[Array, ""]) -> Float[Array, ""]:
        """sigma from its conditional posterior."""
        chi_squared = 2 * stream.gamma(self.degrees / 2)
        return jnp.sqrt((self.squares + squares) / chi_squared)


class Normal(Observed):
    """What the likelihoods of a continuous outcome share.

    Heavy weights and a tiny sigma make the first trees fit greedily, with huge leaves that cancel
    on the training rows, and the chain never leaves that state. So warm-up then starts with a floor
    on sigma, at which a cell counts as one row, and lowers it to nothing.
    """

    noise: Noise

    @property
    def suits_greedy_start(self) -> bool:
        """Unless the weights are heavy."""
        return bool(self.noise.first_floor == 0)

    def pauses(self, n_warmup: int) -> list[int]:
        """Even steps, if there is a floor to lower."""
        steps = {-int(-ANNEALED * n_warmup * k // N_STEPS) for k in range(N_STEPS + 1)}
        return sorted(steps) if self.noise.first_floor > 0 and max(steps) < n_warmup else []

    def adapt(self, working: Working, progress: Float[Array, ""]) -> Working:
        """Lower the floor."""
        floor = self.noise.first_floor * 10 ** (-DECADES * progress / ANNEALED)
        floor = jnp.where(progress < ANNEALED * (1 - 0.5 / N_STEPS), floor, 0)
        return eqx.tree_at(lambda working: working.extra["floor"], working, floor)

    def diverged(self, working: Working) -> Bool[Array, ""]:
        """A fit that runs away takes sigma with it."""
        return ~(working.sigma < DIVERGED * (1 + self.noise.start + self.noise.first_floor))

    def _start(self, weight: Values, response: Values, **extra: Any) -> Working:
        return Working(weight, response, self.noise.start, {"floor": jnp.float32(0), **extra})

    def _sigma(self, stream: Stream, working: Working, squares: Float[Array, ""]) -> Array:
        return jnp.maximum(self.noise.draw(stream, squares), working.extra["floor"])


@stored("normal likelihood", "noise weight mean unit_cell unit_response unit_count unit_precision")
class Gaussian(Normal):
    """Each cell holds the total weight and the mean of its rows, less any fixed curve."""

    weight: Float[Any, "block cell"]
    mean: Float[Any, "block cell"]
    unit_cell: Int[Any, " unit"]
    unit_response: Float[Any, " unit"]
    unit_count: Float[Any, " unit"]
    unit_precision: Float[Any, " unit"] | None = None  # its variance is sigma^2 over this

    @property
    def is_cheap(self) -> bool:
        """It needs only a sum of squares."""
        return True

    @property
    def unit_weight(self) -> Float[Any, " unit"]:
        """How many times each unit counts."""
        return self.unit_count

    def init(self, fit: Values) -> Working:
        """sigma starts at its prior estimate."""
        return self._start(self.weight, self.mean)

    def update(self, stream: Stream, working: Working, fit: Values, shards: Shards) -> Working:
        """Draw sigma."""
        if twin := shards.twin("sigma"):
            prior = self.noise.degrees, self.noise.squares, working.extra["floor"]
            (sigma,) = twin([stream, prior, working.weight, working.response, fit], [], [()])
        else:
            squares = shards.total(working.weight * (working.response - fit) ** 2)
            sigma = self._sigma(stream, working, squares)
        return Working(working.weight, working.response, sigma, working.extra)

    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """Normal log densities."""
        sd = working.sigma
        if self.unit_precision is not None:
            sd = sd / jnp.sqrt(jnp.where(self.unit_count > 0, self.unit_precision, 1))
        return log_density((self.unit_response - take(fit, self.unit_cell)) / sd) - jnp.log(sd)

    def errors(self, working: Working, fit: np.ndarray) -> Errors:
        """Each unit's error, in its own standard deviations."""
        error = (self.unit_response - fit.ravel()[self.unit_cell]) / working.sigma
        error *= 1 if self.unit_precision is None else np.sqrt(self.unit_precision)
        return Errors(
            self.unit_cell, error, np.ones(len(error)), self.unit_count, self.unit_response
        )

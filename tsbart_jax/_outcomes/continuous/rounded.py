"""Normal errors, where some responses are known only to the nearest multiple of a unit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsbart_jax._mcmc.likelihood import Errors, Working
from tsbart_jax._mcmc.normal import log_density, log_interval, truncated_above
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._outcomes.continuous.gaussian import Normal
from tsbart_jax._stored import stored


@stored("rounded likelihood", "noise weight recorded width")
class Rounded(Normal):
    """One row per cell. A row with a positive `width` lies in an interval about `recorded`."""

    weight: Float[Any, "block cell"]
    recorded: Float[Any, "block cell"]
    width: Float[Any, "block cell"]

    @property
    def unit_weight(self) -> Float[Any, " unit"]:
        """How many times each unit counts."""
        return self.weight.ravel()

    def init(self, fit: Values) -> Working:
        """The exact values start at the recorded ones."""
        return self._start(self.weight, self.recorded)

    def update(self, stream: Stream, working: Working, fit: Values, shards: Shards) -> Working:
        """Draw the exact values, then sigma."""
        centre, half = (self.recorded - fit) / working.sigma, self.width / working.sigma / 2
        uniform = shards.local(stream.branch(0)).uniform(fit.shape)
        size = truncated_above(uniform, jnp.abs(centre) - half, jnp.abs(centre) + half)
        exact = fit + working.sigma * jnp.where(centre < 0, -size, size)
        response = jnp.where(self.width > 0, exact, self.recorded)
        squares = shards.total(self.weight * (response - fit) ** 2)
        sigma = self._sigma(stream.branch(1), working, squares)
        return Working(working.weight, response, sigma, working.extra)

    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """The interval's log probability, or the log density of an exact value."""
        centre = (self.recorded - fit) / working.sigma
        rounded = log_interval(centre, self.width / working.sigma)
        exact = log_density(centre) - jnp.log(working.sigma)
        return jnp.where(self.width > 0, rounded, exact).ravel()

    def errors(self, working: Working, fit: np.ndarray) -> Errors:
        """The errors of the exact values, as those were last drawn."""
        error = ((working.response - fit) / working.sigma).ravel()
        return Errors(
            np.arange(fit.size), error, np.ones(fit.size), self.unit_weight, self.recorded.ravel()
        )

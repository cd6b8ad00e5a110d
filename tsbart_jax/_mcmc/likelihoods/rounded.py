"""Normal errors, where some responses are known only to the nearest multiple of a unit."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsbart_jax._mcmc.cells import Cells, Values
from tsbart_jax._mcmc.likelihoods.base import Likelihood, Working
from tsbart_jax._mcmc.likelihoods.gaussian import Noise
from tsbart_jax._mcmc.normal import log_density, log_interval, truncated_above
from tsbart_jax._mcmc.random import Stream


class Rounded(Likelihood):
    """One row per cell. A row with a positive `width` lies in an interval about `recorded`."""

    weight: Float[Any, "block cell"]
    recorded: Float[Any, "block cell"]
    width: Float[Any, "block cell"]
    noise: Noise

    @property
    def unit_weight(self) -> Float[Any, " unit"]:
        """How many times each unit counts."""
        return self.weight.ravel()

    def init(self) -> Working:
        """The exact values start at the recorded ones."""
        return Working(self.weight, self.recorded, self.noise.start)

    def update(self, stream: Stream, working: Working, fit: Values, cells: Cells) -> Working:
        """Draw the exact values, then sigma."""
        centre, half = (self.recorded - fit) / working.sigma, self.width / working.sigma / 2
        uniform = cells.local(stream.branch(0)).uniform(fit.shape)
        size = truncated_above(uniform, jnp.abs(centre) - half, jnp.abs(centre) + half)
        exact = fit + working.sigma * jnp.where(centre < 0, -size, size)
        response = jnp.where(self.width > 0, exact, self.recorded)
        squares = cells.total(self.weight * (response - fit) ** 2)
        return Working(working.weight, response, self.noise.draw(stream.branch(1), squares))

    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """The interval's log probability, or the log density of an exact value."""
        centre = (self.recorded - fit) / working.sigma
        rounded = log_interval(centre, self.width / working.sigma)
        exact = log_density(centre) - jnp.log(working.sigma)
        return jnp.where(self.width > 0, rounded, exact).ravel()

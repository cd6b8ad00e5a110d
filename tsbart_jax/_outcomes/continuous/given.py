"""Normal errors whose variances and offsets another sampler draws."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from tsbart_jax._mcmc.likelihood import Likelihood, Working
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Shards, Values


class Given(Likelihood):
    """Each row has a cell to itself. The caller sets the Gaussian problem before each sweep."""

    occupied: Float[Any, "block cell"]
    cell: Int[Any, " row"]

    def init(self, fit: Values) -> Working:
        """A placeholder of the right shapes."""
        return Working(self.occupied, jnp.zeros_like(self.occupied), jnp.float32(1))

    def update(self, stream: Stream, working: Working, fit: Values, shards: Shards) -> Working:
        """There is nothing to draw."""
        return working

    def working(self, weight: Float[Array, " row"], response: Float[Array, " row"]) -> Working:
        """The problem of these precisions and responses."""
        empty = jnp.zeros(self.occupied.size, jnp.float32)
        weight, response = (
            empty.at[self.cell].set(values.astype(jnp.float32)).reshape(self.occupied.shape)
            for values in (weight, response)
        )
        return Working(weight, response, jnp.float32(1))

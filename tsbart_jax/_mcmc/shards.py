"""Sums over the devices that share the rows, and over the cells that share a value of t."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from tsbart_jax._mcmc.random import Stream

Values = Float[Array, "block cell"]
# One call in place of some JAX code. Its arguments are three lists: what it reads, what it changes,
# and the shapes of its new float32 results. It gives the last two, as one list.
Twin = Callable[..., list[Any]]


def optional(array: Any) -> list[Any]:
    """How a twin takes an array that may be None, or empty."""
    return [False] if array is None or not np.size(array) else [True, array]


class Shards(eqx.Module):
    """The devices that share the rows, if there are several."""

    axis_name: str | None = eqx.field(static=True, default=None, kw_only=True)

    @classmethod
    def twin(cls, name: str, given: Any = None) -> Twin | None:
        """The engine's own version of the named update, if it has one for this `Conditional`."""
        return None

    @classmethod
    def own(cls, stream: Stream) -> Stream:
        """The same numbers, drawn in the engine's own way."""
        return stream

    def across_shards(self, values: Any) -> Any:
        """The sum over the devices that share the rows."""
        return values if self.axis_name is None else lax.psum(values, self.axis_name)

    def total(self, values: Float[Array, "..."]) -> Float[Array, ""]:
        """The sum over all cells of all shards."""
        return self.across_shards(values.sum())

    def local(self, stream: Stream) -> Stream:
        """A stream that differs between shards."""
        return stream if self.axis_name is None else stream.branch(lax.axis_index(self.axis_name))


class Strips(Shards):
    """The cells, for what depends on t alone. Blocks or strips are listed on one axis."""

    shape: tuple[int, int] = eqx.field(static=True)
    n_strips: int = eqx.field(static=True)  # in a block; 1 if the block has one t

    def with_functions(self, functions: Float[Any, "rank strip"]) -> list[Any]:
        """How a twin takes some functions of t."""
        return [self.n_strips == 1, optional(functions)]

    def sum(self, values: Values) -> Float[Array, " strip"]:
        """Over the cells of each, in this shard."""
        return values.sum(1) if self.n_strips == 1 else values.reshape(-1, self.n_strips).sum(0)

    def spread(self, values: Float[Array, " strip"]) -> Values:
        """The value of each, in all its cells."""
        if self.n_strips == 1:
            return jnp.broadcast_to(values[:, None], self.shape)
        return jnp.tile(values, self.shape[0] * self.shape[1] // self.n_strips).reshape(self.shape)

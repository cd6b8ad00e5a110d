"""Gathers and scatters over many cells, in forms that a TPU's padding does not blow up.

A TPU pads an array's last axis to 128. Its gathers and scatters put last whatever moves together:
under `vmap`, the lanes. So there, lanes take turns. Everywhere else these are plain indexing.
"""

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int


def take(values: Float[Array, "..."], index: Int[Array, " item"]) -> Float[Array, " item"]:
    """`values.ravel()[index]`."""
    return lax.platform_dependent(values, index, tpu=sequential_vmap(_take), default=_take)


def add_up(values: Float[Array, " item"], index: Int[Array, " item"]) -> Float[Array, " item"]:
    """The sum of the values that have each index."""
    return lax.platform_dependent(values, index, tpu=sequential_vmap(_add_up), default=_add_up)


def _take(values: Array, index: Array) -> Array:
    return values.ravel()[index]


def _add_up(values: Array, index: Array) -> Array:
    return jnp.zeros_like(values).at[index].add(values)

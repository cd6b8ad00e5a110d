"""Functions of one column each, given as tables by code, and the two ways that XLA works on them.

A CPU scatters and gathers. An accelerator compares each cell with every code, which is more work
but has no gather for a TPU to crawl through, and no scatter for a GPU to add up in a random order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt8

N_CODES = 256
RUN = 2048  # cells whose values are added one after another, which float32 can do accurately

Codes = UInt8[Array, "column #block cell"]
ByCode = Float[Array, "column code"]
ByCell = Float[Array, "#block cell"]


class Tables(NamedTuple):
    """In a cell, function k has the value `values[k, codes[column[k]]]`."""

    codes: UInt8[Any, "*stack column #block cell"]
    column: Int[Any, "*stack function"]
    values: Float[Any, "*stack function code"]


def by_profile(codes: Codes, values: Float[Array, "_ cell"]) -> ByCell:
    """In a panel the blocks share their codes, so their values can be added first."""
    return values if len(values) == codes.shape[1] else values.sum(0, keepdims=True)


def scatter(codes: Codes, values: ByCell, n_codes: int) -> ByCode:
    """For each column, the sum of the values of the cells that have each code."""
    place = jnp.arange(values.size, dtype=jnp.int32) // RUN * n_codes
    zeros = jnp.zeros(-(-values.size // RUN) * n_codes, jnp.float32)

    def of_column(column: Array) -> Array:
        sums = zeros.at[place + column.ravel()].add(values.ravel(), mode="promise_in_bounds")
        return sums.reshape(-1, n_codes).sum(0)

    return jax.lax.map(of_column, codes)


def gather(codes: Codes, by_code: ByCode) -> ByCell:
    """For each cell, the sum over the columns of the value at its code."""
    places = codes.reshape(len(codes), -1).astype(jnp.int32)
    found = jnp.take_along_axis(by_code, places, 1, mode="promise_in_bounds")
    return found.sum(0).reshape(codes.shape[1:])


def scatter_by_comparing(codes: Codes, values: ByCell, n_codes: int) -> ByCode:
    """`scatter`, as one reduction."""
    return jnp.where(_has_code(codes, n_codes), values.reshape(1, 1, -1), 0).sum(2)


def gather_by_comparing(codes: Codes, by_code: ByCode) -> ByCell:
    """`gather`, as one reduction."""
    found = jnp.where(_has_code(codes, by_code.shape[1]), by_code[..., None], 0)
    return found.sum((0, 1)).reshape(codes.shape[1:])


def _has_code(codes: Codes, n_codes: int) -> Array:
    every = jnp.arange(n_codes, dtype=jnp.int32)[None, :, None]
    return codes.reshape(len(codes), 1, -1).astype(jnp.int32) == every

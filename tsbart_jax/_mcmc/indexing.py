"""Gathers and scatters over many cells, in forms that a TPU's padding does not blow up.

A TPU pads an array's last axis to 128. Its gathers and scatters put last whatever moves together:
the few coefficients of a row, or under `vmap` the lanes. So there, lanes take turns, and rows go a
run at a time. Everywhere else these are plain indexing.
"""

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

RUN = 2**13  # rows, which take 4 MB once padded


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


def take_rows(
    table: Float[Array, "row column"], index: Int[Array, "*item"], hardware: str
) -> Float[Array, "*item column"]:
    """`table[index]`."""
    if hardware != "tpu":
        return table[index]
    runs = lax.map(lambda run: table[run].T.ravel(), _in_runs(index.ravel()))
    columns = runs.reshape(len(runs), table.shape[1], -1).swapaxes(0, 1).reshape(table.shape[1], -1)
    return columns[:, : index.size].T.reshape(*index.shape, -1)


def add_rows(
    rows: Float[Array, "*item column"], index: Int[Array, "*item"], n_rows: int, hardware: str
) -> Float[Array, "row column"]:
    """The sum of the rows that have each index."""
    zeros = jnp.zeros((n_rows, rows.shape[-1]), jnp.float32)
    if hardware != "tpu":
        return zeros.at[index].add(rows, mode="promise_in_bounds")

    def add_run(sums: Array, run: tuple[Array, list[Array]]) -> tuple[Array, None]:
        return sums.at[run[0]].add(jnp.stack(run[1], 1), mode="promise_in_bounds"), None

    columns = [_in_runs(rows[..., k].ravel()) for k in range(rows.shape[-1])]
    return lax.scan(add_run, zeros, (_in_runs(index.ravel()), columns))[0]


def _in_runs(values: Array) -> Array:
    """The last run is filled with zeros."""
    size = min(RUN, len(values))
    return jnp.pad(values, (0, -len(values) % size)).reshape(-1, size)

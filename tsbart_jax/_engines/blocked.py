"""The inverse of a Cholesky factor in few kernels, for accelerators.

Elimination takes a few pivots at a time. Their corner of the matrix is factored entry by entry,
which is one elementwise expression, and the rest is then updated once for them all. The matrices
are on the last axis, where a TPU's padding costs nothing.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

PIVOTS_AT_ONCE = 6
MOST_UNROLLED = 6  # blocks of pivots; more than these go in a loop


def inverse_root(
    matrix: Float[Array, "rank rank item"], floor: Float[Array, "rank item"]
) -> tuple[Float[Array, "rank rank item"], Float[Array, " item"]]:
    """inverse(L) and log det L, where L L' is the matrix. No pivot is taken below its `floor`."""
    rank = len(matrix)
    n_blocks = -(-rank // PIVOTS_AT_ONCE)
    size = -(-rank // n_blocks)
    extra = size * n_blocks - rank  # these get a floor of 1 for a pivot, and change nothing
    matrix = jnp.pad(matrix, ((0, extra), (0, extra), (0, 0)))
    floor = jnp.pad(floor, ((0, extra), (0, 0)), constant_values=1)
    row, column = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))

    # The inverse builds up where the eliminated entries were.
    def eliminate(block: Array | int, matrix: Array) -> Array:
        start = block * size
        rows = lax.dynamic_slice_in_dim(matrix, start, size)
        corner = _small_inverse_root(
            lax.dynamic_slice_in_dim(rows, start, size, 1),
            lax.dynamic_slice_in_dim(floor, start, size),
        )
        if n_blocks == 1:
            return corner
        in_corner = (column >= start) & (column < start + size)
        rows = jnp.where(in_corner[:size], column[:size] - start == row[:size], rows)
        solved = lax.optimization_barrier(
            sum(corner[:, k, None] * rows[k][None] for k in range(size))
        )
        below = jnp.where(in_corner, 0, matrix) - sum(top[:, None] * top[None] for top in solved)
        matrix = jnp.where(row < start, matrix, below)
        for k, top in enumerate(solved):
            matrix = jnp.where(row == start + k, top[None], matrix)
        return matrix

    if n_blocks <= MOST_UNROLLED:
        for block in range(n_blocks):
            matrix = eliminate(block, matrix)
    else:
        matrix = lax.fori_loop(jnp.int32(0), jnp.int32(n_blocks), eliminate, matrix)
    inverse = jnp.where(row >= column, matrix, 0)[:rank, :rank]
    diagonal = lax.slice_in_dim(inverse.reshape(rank**2, -1), 0, rank**2, rank + 1)
    return inverse, -jnp.log(diagonal).sum(0)


def _small_inverse_root(
    matrix: Float[Array, "size size item"], floor: Float[Array, "size item"]
) -> Float[Array, "size size item"]:
    size = len(matrix)
    factor: dict[tuple[int, int], Array] = {}  # below the diagonal
    scales = []  # one over the diagonal
    for j in range(size):
        for i in range(j, size):
            entry = matrix[j, i] - sum(factor[i, k] * factor[j, k] for k in range(j))
            if i == j:
                scales.append(lax.rsqrt(jnp.maximum(entry, floor[j])))
            else:
                factor[i, j] = entry * scales[j]
    # Forward substitution, for all the columns of the identity at once.
    column, rows = lax.broadcasted_iota(jnp.int32, floor.shape, 0), list[Array]()
    for i in range(size):
        known = sum(factor[i, k][None] * rows[k] for k in range(i))
        rows.append(((column == i).astype(jnp.float32) - known) * scales[i][None])
    row, inverse = lax.broadcasted_iota(jnp.int32, matrix.shape, 0), jnp.zeros_like(matrix)
    for i in range(size):
        inverse = jnp.where(row == i, rows[i][None], inverse)
    return lax.optimization_barrier(inverse)

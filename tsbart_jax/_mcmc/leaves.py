"""The Gaussian posterior of a leaf's coefficients.

With prior N(0, I / p) and data precision G, a leaf has precision A = p I + G = L L'. Take any point
b, and let g be the gradient of the log posterior there. Then, with z = inverse(L) g,

    a draw is                    b + inverse(L)' (z + noise),
    the log evidence is          loglik(b) - p |b|^2 / 2 + |z|^2 / 2 - log det(A / p) / 2.

Taking b to be the current leaf keeps every term small, which float32 needs at a million rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class Precisions(NamedTuple):
    """What turns Gram matrices and residual sums into posteriors."""

    prior: Float[Array, ""]  # n_trees / eta^2
    noise: Float[Array, ""]  # 1 / sigma^2


def factor(
    gram: Float[Array, "*leaf rank rank"], precisions: Precisions
) -> tuple[Float[Array, "*leaf rank rank"], Float[Array, "*leaf"]]:
    """inverse(L), and log det(A / p) / 2.

    Gaussian elimination with the leaves on the last axis, so that each step is one vectorised
    pass. The inverse of the unit factor builds up where the eliminated entries were.
    """
    rank = gram.shape[-1]
    row = jnp.arange(rank, dtype=jnp.int32)[:, None, None]
    column = row.swapaxes(0, 1)
    matrix = gram.reshape(-1, rank**2).T.reshape(rank, rank, -1)
    matrix *= precisions.noise / precisions.prior
    # Exact pivots are at least 1. Rounding can push one below that, or below zero, when a leaf is
    # vastly more certain in some directions than in others: a floor at the size of the rounding
    # error keeps the factor finite, where a plain Cholesky would return NaN.
    floor = jnp.maximum(1, 1e-6 * jnp.diagonal(matrix).T)
    matrix += (row == column).astype(jnp.float32)

    # The pivot's row is carried, because XLA may not vectorise a pass that also slices it out.
    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, top, least = carry
        pivot = jnp.maximum(jnp.where(row[:, 0] == k, top, 0).sum(0), least)
        ratio = (top / pivot[None])[:, None]
        top = jnp.where(column == k, 1, top[None])
        matrix = jnp.where(row > k, jnp.where(column == k, 0, matrix) - ratio * top, matrix)
        return matrix, matrix[k + 1], floor[k + 1]

    start = matrix, matrix[0], floor[0]
    matrix = lax.fori_loop(jnp.int32(0), jnp.int32(rank - 1), eliminate, start)[0]
    pivots = jnp.maximum(jnp.diagonal(matrix).T, floor)
    unit = jnp.where(row > column, matrix, (row == column).astype(jnp.float32))
    whiten = unit * lax.rsqrt(pivots * precisions.prior)[:, None]
    half_log_det = jnp.log(pivots).sum(0) / 2
    return whiten.reshape(rank**2, -1).T.reshape(gram.shape), half_log_det.reshape(gram.shape[:-2])


def times(
    matrix: Float[Array, "*leaf rank rank"], vector: Float[Array, "*leaf rank"]
) -> Float[Array, "*leaf rank"]:
    """Matrix times vector, written elementwise so that XLA fuses it with its neighbours."""
    return (matrix * vector[..., None, :]).sum(-1)


def transpose_times(
    matrix: Float[Array, "*leaf rank rank"], vector: Float[Array, "*leaf rank"]
) -> Float[Array, "*leaf rank"]:
    """Transposed matrix times vector."""
    return (matrix * vector[..., :, None]).sum(-2)

"""The Gaussian posterior of a leaf's coefficients.

With a diagonal prior precision p and data precision G, a leaf has precision A = p + G = L L'. Take
any point b, and let g be the gradient of the log posterior there. Then, with z = inverse(L) g,

    a draw is                    b + inverse(L)' (z + noise),
    the log evidence is          loglik(b) - b'p b / 2 + |z|^2 / 2 - log det(A / p) / 2.

Taking b to be the current leaf keeps every term small, which float32 needs at a million rows.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

RIDGE = 2.0**-17  # of the diagonal: several times the rounding error of a Gram matrix


class Precisions(NamedTuple):
    """What turns Gram matrices and residual sums into posteriors."""

    prior: Float[Array, "..."]  # of the coefficients: it broadcasts to (tree or leaf, rank)
    noise: Float[Array, ""]  # 1 / sigma^2
    # For a move on trees: the share of its distance from its mean by which a leaf overshoots it.
    relaxation: Float[Array, "tree rank"] | None = None


def factor(
    gram: Float[Array, "*leaf rank rank"],
    precisions: Precisions,
    inverse_roots: Callable[[Array, Array], tuple[Array, Array]],
) -> tuple[Float[Array, "*leaf rank rank"], Float[Array, "*leaf"]]:
    """inverse(L), and log det(A / p) / 2. The work is done with the leaves on the last axis."""
    rank = gram.shape[-1]
    matrix = gram.reshape(-1, rank**2).T.reshape(rank, rank, -1)
    root = lax.rsqrt(precisions.prior)
    if root.ndim > 1:
        root = jnp.broadcast_to(root, gram.shape[:-1])
    root = jnp.broadcast_to(root, (*root.shape[:-1], rank)).reshape(-1, rank).T[:, None]
    matrix *= precisions.noise * root * root.swapaxes(0, 1)
    # A leaf can be vastly more certain in some directions than in others. The rounding error of G
    # then swamps the prior in the weak ones, and wherever it lowers the precision, steps overshoot
    # and grow from sweep to sweep. So the prior's part of the diagonal never falls below that
    # error. Exact pivots are at least that part, and a floor there keeps the factor finite.
    floor = jnp.maximum(1, RIDGE * _diagonal(matrix))
    matrix += jnp.where(jnp.eye(rank, dtype=bool)[..., None], floor[None], 0)
    inverse, half_log_det = inverse_roots(matrix, floor)
    whiten = inverse * root.swapaxes(0, 1)
    return whiten.reshape(rank**2, -1).T.reshape(gram.shape), half_log_det.reshape(gram.shape[:-2])


def _diagonal(matrix: Float[Array, "rank rank item"]) -> Float[Array, "rank item"]:
    rank = len(matrix)
    return lax.slice_in_dim(matrix.reshape(rank**2, -1), 0, rank**2, rank + 1)


class Factors(NamedTuple):
    """`factor` for each tree's candidate leaves. A tree's rows of `whiten` begin at its `start`."""

    whiten: Float[Array, "row rank rank"]
    start: Int[Array, " tree"]
    half_log_det: Float[Array, "tree candidate"]


def times(
    matrix: Float[Array, "*leaf rank rank"], vector: Float[Array, "*leaf rank"]
) -> Float[Array, "*leaf rank"]:
    """Matrix times vector, written elementwise so that XLA fuses it with its neighbours."""
    return (matrix * vector[..., None, :]).sum(-1)


def written_out(
    matrix: Float[Array, "... row rank"], vector: Float[Array, "... rank"]
) -> Float[Array, "... row"]:
    """`times` with no reduction, each of which would be a kernel of its own on an accelerator."""
    return functools.reduce(
        jnp.add, (matrix[..., k] * vector[..., k, None] for k in range(vector.shape[-1]))
    )


def transpose_times(
    matrix: Float[Array, "*leaf rank rank"], vector: Float[Array, "*leaf rank"]
) -> Float[Array, "*leaf rank"]:
    """Transposed matrix times vector."""
    return (matrix * vector[..., :, None]).sum(-2)


def contract(subscripts: str, *operands: Array) -> Array:
    """`einsum` in true float32: accelerators would otherwise round to TF32 or bfloat16."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)

"""The Gaussian posterior of a leaf's coefficients.

With a diagonal prior precision p and data precision G, a leaf has precision A = p + G = L L'. Take
any point b, and let g be the gradient of the log posterior there. Then, with z = inverse(L) g,

    a draw is                    b + inverse(L)' (z + noise),
    the log evidence is          loglik(b) - b'p b / 2 + |z|^2 / 2 - log det(A / p) / 2.

Taking b to be the current leaf keeps every term small, which float32 needs at a million rows.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from tsbart_jax._mcmc import blocked

RIDGE = 2.0**-17  # of the diagonal: several times the rounding error of a Gram matrix
BATCH_ENTRIES = 2**16  # of the matrices factored together on a CPU


class Precisions(NamedTuple):
    """What turns Gram matrices and residual sums into posteriors."""

    prior: Float[Array, "..."]  # of the coefficients: it broadcasts to (tree or leaf, rank)
    noise: Float[Array, ""]  # 1 / sigma^2


def factor(
    gram: Float[Array, "*leaf rank rank"], precisions: Precisions, accelerator: bool = False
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
    inverse, half_log_det = (blocked.inverse_root if accelerator else _eliminate)(matrix, floor)
    whiten = inverse * root.swapaxes(0, 1)
    return whiten.reshape(rank**2, -1).T.reshape(gram.shape), half_log_det.reshape(gram.shape[:-2])


def _diagonal(matrix: Float[Array, "rank rank item"]) -> Float[Array, "rank item"]:
    rank = len(matrix)
    return lax.slice_in_dim(matrix.reshape(rank**2, -1), 0, rank**2, rank + 1)


def _eliminate(
    matrix: Float[Array, "rank rank item"], floor: Float[Array, "rank item"]
) -> tuple[Float[Array, "rank rank item"], Float[Array, " item"]]:
    """Gaussian elimination. The inverse of the unit factor builds up where entries were cleared."""
    row = jnp.arange(len(matrix), dtype=jnp.int32)[:, None, None]
    column = row.swapaxes(0, 1)

    # The pivot's row is carried, because XLA may not vectorise a pass that also slices it out.
    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, top, least = carry
        pivot = jnp.maximum(jnp.where(row[:, 0] == k, top, 0).sum(0), least)
        ratio = (top / pivot[None])[:, None]
        top = jnp.where(column == k, 1, top[None])
        matrix = jnp.where(row > k, jnp.where(column == k, 0, matrix) - ratio * top, matrix)
        return matrix, matrix[k + 1], floor[k + 1]

    start = matrix, matrix[0], floor[0]
    matrix = lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix) - 1), eliminate, start)[0]
    pivots = jnp.maximum(_diagonal(matrix), floor)
    unit = jnp.where(row > column, matrix, (row == column).astype(jnp.float32))
    return unit * lax.rsqrt(pivots)[:, None], jnp.log(pivots).sum(0) / 2


def inverse_root(
    matrix: Float[Array, "rank rank"], accelerator: bool
) -> tuple[Float[Array, "rank rank"], Array]:
    """inverse(L) and log det L of one matrix: `factor`'s elimination, with the rows vectorised."""
    order = jnp.arange(len(matrix), dtype=jnp.int32)
    row, column = order[:, None], order[None]
    floor = RIDGE / 2 * jnp.where(row == column, matrix, 0).sum(0)
    matrix += jnp.where(row == column, floor[None], 0)  # lest rounding make a step overshoot
    if accelerator:
        inverse, log_det = blocked.inverse_root(matrix[..., None], floor[:, None])
        return inverse[..., 0], log_det[0]

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, top, pivots = carry
        pivot = jnp.maximum(top[k], floor[k])
        rest = (
            jnp.where(column == k, 0, matrix)
            - (top / pivot)[:, None] * jnp.where(order == k, 1, top)[None]
        )
        matrix = jnp.where(row > k, rest, matrix)
        return (
            matrix,
            matrix[jnp.minimum(k + 1, len(order) - 1)],
            jnp.where(order == k, pivot, pivots),
        )

    start = matrix, matrix[0], floor
    matrix, _, pivots = lax.fori_loop(jnp.int32(0), jnp.int32(len(order)), eliminate, start)
    unit = jnp.where(row > column, matrix, (row == column).astype(jnp.float32))
    return unit * lax.rsqrt(pivots)[:, None], jnp.log(pivots).sum() / 2


class Factors(NamedTuple):
    """`factor` for each tree's candidate leaves. A tree's rows of `whiten` begin at its `start`."""

    whiten: Float[Array, "row rank rank"]
    start: Int[Array, " tree"]
    half_log_det: Float[Array, "tree candidate"]


def factor_needed(
    gram: Float[Array, "tree candidate rank rank"],
    n_needed: Int[Array, " tree"],
    precisions: Precisions,
    at_once: bool,
) -> Factors:
    """Factor each tree's first `n_needed` candidates. The others' results are finite, no more.

    Most slots are free, so a CPU lists the rest and takes them in batches that fit its cache.
    """
    n_trees, n_candidates, rank, _ = gram.shape
    size, batch = n_trees * n_candidates, 16 * min(max(BATCH_ENTRIES // (16 * rank**2), 1), 8)
    gram, places = gram.reshape(size, rank, rank), jnp.arange(size, dtype=jnp.int32)
    prior = jnp.repeat(jnp.broadcast_to(precisions.prior, (n_trees, rank)), n_candidates, 0)
    if at_once or size <= batch:
        whiten, half_log_det = factor(gram, Precisions(prior, precisions.noise), at_once)
        return Factors(whiten, places[::n_candidates], half_log_det.reshape(n_trees, -1))
    start = jnp.cumsum(n_needed, dtype=jnp.int32) - n_needed
    rows = start[:, None] + places[None, :n_candidates]
    # Where rows coincide, the later tree has the larger place, and it is the one that needs it.
    order = jnp.zeros(size + batch, jnp.int32).at[rows.ravel()].max(places)

    def one_batch(number: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen = lax.dynamic_slice_in_dim(order, number * batch, batch)
        new = factor(gram[chosen], Precisions(prior[chosen], precisions.noise))
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, number * batch, 0),
            results,
            new,
        )

    empty = jnp.zeros((len(order), rank, rank), jnp.float32), jnp.zeros(len(order), jnp.float32)
    n_batches = (start[-1] + n_needed[-1] + batch - 1) // batch
    whiten, half_log_det = lax.fori_loop(jnp.int32(0), n_batches, one_batch, empty)
    return Factors(whiten, start, half_log_det[rows])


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

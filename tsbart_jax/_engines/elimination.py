"""The inverse of a Cholesky factor on a CPU, by Gaussian elimination."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from tsbart_jax._mcmc.leaves import Factors, Precisions, _diagonal, factor

BATCH_ENTRIES = 2**16  # of the matrices factored together on a CPU


def inverse_roots(
    matrix: Float[Array, "rank rank item"], floor: Float[Array, "rank item"]
) -> tuple[Float[Array, "rank rank item"], Float[Array, " item"]]:
    """inverse(L) and log det L. The inverse builds up where entries were cleared."""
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
    matrix: Float[Array, "rank rank"], floor: Float[Array, " rank"]
) -> tuple[Float[Array, "rank rank"], Array]:
    """The same for one matrix, whose rows are then what is vectorised."""
    order = jnp.arange(len(matrix), dtype=jnp.int32)
    row, column = order[:, None], order[None]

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


def factor_in_batches(
    gram: Float[Array, "tree candidate rank rank"],
    n_needed: Int[Array, " tree"],
    precisions: Precisions,
    batch: int,
) -> Factors:
    """List each tree's first `n_needed` candidates, and factor so many of them at a time."""
    n_trees, n_candidates, rank, _ = gram.shape
    size = n_trees * n_candidates
    gram, places = gram.reshape(size, rank, rank), jnp.arange(size, dtype=jnp.int32)
    prior = jnp.repeat(jnp.broadcast_to(precisions.prior, (n_trees, rank)), n_candidates, 0)
    start = jnp.cumsum(n_needed, dtype=jnp.int32) - n_needed
    rows = start[:, None] + places[None, :n_candidates]
    # Where rows coincide, the later tree has the larger place, and it is the one that needs it.
    order = jnp.zeros(size + batch, jnp.int32).at[rows.ravel()].max(places)

    def one_batch(number: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen = lax.dynamic_slice_in_dim(order, number * batch, batch)
        new = factor(gram[chosen], Precisions(prior[chosen], precisions.noise), inverse_roots)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, number * batch, 0),
            results,
            new,
        )

    empty = jnp.zeros((len(order), rank, rank), jnp.float32), jnp.zeros(len(order), jnp.float32)
    n_batches = (start[-1] + n_needed[-1] + batch - 1) // batch
    whiten, half_log_det = lax.fori_loop(jnp.int32(0), n_batches, one_batch, empty)
    return Factors(whiten, start, half_log_det[rows])

"""The sequential part of a pass: visit the trees, carrying only the residual."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tsbart_jax._mcmc.forest import Forest, Pass
from tsbart_jax._mcmc.likelihoods.base import Correction
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.trees import choose


def run_pass(
    stream: Stream, move: Pass, residual: Values, correction: Correction | None
) -> tuple[Forest, Values, Float[Array, ""]]:
    """Visit every tree. Also gives the share of trees whose visit stood."""
    if correction is None:

        def visit(residual: Values, plan: Any) -> tuple[Values, Any]:
            residual, outcome, leaves = move.visit(residual, plan)
            return residual, (outcome, leaves)

        residual, (outcomes, leaves) = lax.scan(visit, residual, move.plans)
        stands = jnp.ones(outcomes.shape, bool)
    else:
        residual, outcomes, leaves, stands = _in_blocks(stream, move, residual, correction)
    return move.finish(outcomes, leaves, stands), residual, stands.mean(dtype=jnp.float32)


def _in_blocks(
    stream: Stream, move: Pass, residual: Values, correction: Correction
) -> tuple[Values, Array, Array, Array]:
    """Use the visits to a block of trees as one proposal for the exact likelihood.

    Each visit is reversible under the Gaussian surrogate. So is a block, once a fair coin picks its
    direction, and then only the surrogate's error is left in the Metropolis ratio.
    """
    n_trees = len(jax.tree.leaves(move.plans)[0])
    coins, uniforms = stream.uniform((2, n_trees))
    numbers = jnp.arange(n_trees, dtype=jnp.int32)
    n_blocks = jnp.minimum(correction.n_blocks, n_trees)

    def visit(tree: Array, residual: Values) -> tuple[Values, Array, Array]:
        return move.visit(residual, jax.tree.map(lambda field: field[tree], move.plans))

    def block(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        residual, error, outcomes, leaves, stands = carry
        start, stop = number * n_trees // n_blocks, (number + 1) * n_trees // n_blocks

        def one_tree(position: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            tree = jnp.where(coins[number] < 0.5, position, start + stop - 1 - position)
            residual, outcome, new = visit(tree, carry[0])
            outcomes = lax.dynamic_update_index_in_dim(carry[1], outcome, tree, 0)
            return residual, outcomes, lax.dynamic_update_index_in_dim(carry[2], new, tree, 0)

        proposed, outcomes, leaves = lax.fori_loop(
            start, stop, one_tree, (residual, outcomes, leaves)
        )
        new_error = correction.error(proposed)
        accepted = correction.accepts(new_error - error, uniforms[number])
        residual, error = choose(accepted, (proposed, new_error), (residual, error))
        return residual, error, outcomes, leaves, jnp.where(numbers >= start, accepted, stands)

    shape = jax.eval_shape(visit, numbers[0], residual)[2].shape
    flags, leaves = jnp.zeros(n_trees, bool), jnp.zeros((n_trees, *shape), jnp.float32)
    start = (residual, correction.error(residual), flags, leaves, flags)
    residual, _, outcomes, leaves, stands = lax.fori_loop(jnp.int32(0), n_blocks, block, start)
    return residual, outcomes, leaves, stands

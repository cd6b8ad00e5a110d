"""The sequential part of a pass: visit the trees, carrying only the residual."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from tsbart_jax._mcmc.forest import Forest, Pass
from tsbart_jax._mcmc.likelihood import Correction
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.trees import choose

Span = tuple[Int[Array, ""], Int[Array, ""], Bool[Array, ""]]  # start, stop, and whether forwards
# From a block's span, the residual and the results so far, to the last two.
VisitBlock = Callable[[Span, Values, PyTree], tuple[Values, PyTree]]


def run_pass(
    stream: Stream, move: Pass, residual: Values, correction: Correction | None
) -> tuple[Forest, Values, Bool[Array, " tree"]]:
    """Visit every tree. Also gives whether each visit stood."""
    n_trees = len(move.plans.n_used)
    if correction is None:

        def visit(residual: Values, plan: Any) -> tuple[Values, Any]:
            residual, outcome, leaves = move.visit(residual, plan)
            return residual, (outcome, leaves)

        residual, (outcomes, leaves) = lax.scan(visit, residual, move.plans)
        stands = jnp.ones(n_trees, bool)
        return move.finish(outcomes, leaves, stands), residual, stands

    def visit_block(span: Span, residual: Values, results: PyTree) -> tuple[Values, Any]:
        start, stop, forwards = span

        def one_tree(position: Array, carry: tuple[Values, Any]) -> tuple[Values, Any]:
            tree = jnp.where(forwards, position, start + stop - 1 - position)
            residual, *new = move.visit(carry[0], jax.tree.map(lambda a: a[tree], move.plans))
            pairs = zip(carry[1], new, strict=True)
            return residual, [lax.dynamic_update_index_in_dim(*pair, tree, 0) for pair in pairs]

        return lax.fori_loop(start, stop, one_tree, (residual, results))

    blank = [jnp.zeros(n_trees, bool), jnp.zeros_like(move.plans.old)]
    residual, (outcomes, leaves), stands = in_blocks(
        stream, n_trees, visit_block, residual, blank, correction
    )
    return move.finish(outcomes, leaves, stands), residual, stands


def in_blocks(
    stream: Stream,
    n_trees: int,
    visit_block: VisitBlock,
    residual: Values,
    results: Any,
    correction: Correction,
) -> tuple[Values, Any, Bool[Array, " tree"]]:
    """Use the visits to a block of trees as one proposal for the exact likelihood.

    Each visit is reversible under the Gaussian surrogate. So is a block, once a fair coin picks its
    direction, and then only the surrogate's error is left in the Metropolis ratio. Gives the
    residual, the results of all the visits, and which of those stand.
    """
    coins, uniforms = stream.uniform((2, n_trees))
    numbers = jnp.arange(n_trees, dtype=jnp.int32)
    n_blocks = jnp.minimum(correction.n_blocks, n_trees)

    def block(number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        residual, error, results, stands = carry
        start, stop = number * n_trees // n_blocks, (number + 1) * n_trees // n_blocks
        proposed, results = visit_block((start, stop, coins[number] < 0.5), residual, results)
        new_error = correction.error(proposed)
        accepted = correction.accepts(new_error - error, uniforms[number])
        residual, error = choose(accepted, (proposed, new_error), (residual, error))
        return residual, error, results, jnp.where(numbers >= start, accepted, stands)

    start = residual, correction.error(residual), results, jnp.zeros(n_trees, bool)
    residual, _, results, stands = lax.fori_loop(jnp.int32(0), n_blocks, block, start)
    return residual, results, stands

"""The sequential part of a pass on an accelerator, where each kernel and each wait costs time.

The loop has a known length and takes several trees a turn. It indexes the plans and stacks its
results in the order of its visits, so that under `vmap` nothing is transposed, scattered or copied.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from tsbart_jax._mcmc.forest import Forest, Pass
from tsbart_jax._mcmc.likelihood import Correction
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.trees import choose

TREES_PER_TURN = 4  # at most


def count_turns(n_trees: int) -> int:
    """The turns have the same number of trees."""
    return n_trees // math.gcd(n_trees, TREES_PER_TURN)


def run_unrolled(
    stream: Stream, move: Pass, residual: Values, correction: Correction | None
) -> tuple[Forest, Values, Bool[Array, " tree"]]:
    """As `scan.run_pass`. Under a correction each turn is a block.

    Lanes that run side by side would all pay for a test that any of them made, so longer blocks
    would save nothing.
    """
    n_trees = len(move.plans.n_used)
    n_turns, trees = count_turns(n_trees), jnp.arange(n_trees, dtype=jnp.int32)
    size, turns = n_trees // n_turns, trees[:n_turns]
    cell_slots, plans = move.plans.cell_slots, move.plans._replace(cell_slots=None)
    # With a tree's numbers in one row, a TPU does not pad each small matrix to a tile.
    shapes, plans = plans, jax.tree.map(lambda array: array.reshape(n_trees, -1), plans)
    if correction is not None:
        coins, uniforms = stream.uniform((2, n_turns))
        backwards = jnp.repeat(coins < 0.5, size)
        order = jnp.where(backwards, trees + size - 1 - 2 * (trees % size), trees)
        # Each lane has its own order, and a lookup by it would not fuse with the algebra. The
        # cells' slots are too large to reorder.
        plans = _take(plans, order)

    def visit_turn(residual: Values, turn: Array) -> tuple[Values, Array]:
        """Gives each tree's new leaves, with its outcome in one more row."""
        results = []
        for place in (size * turn + k for k in range(size)):
            tree = place if correction is None else order[place]
            plan = jax.tree.map(
                lambda a, like: a.reshape(like.shape[1:]), _take(plans, place), shapes
            )
            plan = plan._replace(cell_slots=_take(cell_slots, tree))
            residual, outcome, leaves = move.visit(residual, plan)
            results.append(jnp.concatenate([leaves, jnp.broadcast_to(outcome, leaves[:1].shape)]))
        return residual, jnp.stack(results)

    if correction is None:
        residual, results = lax.scan(visit_turn, residual, turns)
        results, stands = results.reshape(n_trees, *results.shape[2:]), jnp.ones(n_trees, bool)
    else:

        def test_turn(current: tuple[Values, Array], turn: Array) -> tuple[Any, Any]:
            proposed, results = visit_turn(current[0], turn)
            error = correction.error(proposed)
            accepted = correction.accepts(error - current[1], uniforms[turn])
            return choose(accepted, (proposed, error), current), (results, accepted)

        start = residual, correction.error(residual)
        (residual, _), (results, accepted) = lax.scan(test_turn, start, turns)
        results = results.reshape(n_trees, *results.shape[2:])[order]  # which is its own inverse
        stands = jnp.repeat(accepted, size)
    forest = move.finish(results[:, -1, 0] > 0, results[:, :-1], stands)
    return forest, residual, stands


def _take(arrays: Any, trees: Array) -> Any:
    return jax.tree.map(lambda array: array.at[trees].get(mode="promise_in_bounds"), arrays)

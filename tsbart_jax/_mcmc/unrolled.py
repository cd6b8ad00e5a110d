"""The sequential part of a pass on an accelerator, where each kernel and each wait costs time.

The loop has a known length and takes several trees a turn. It indexes the plans and stacks its
results in the order of its visits, so that under `vmap` nothing is transposed, scattered or copied.
"""

import math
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

TREES_PER_TURN = 4  # at most; under a correction, a block is a whole number of turns


def run_unrolled(
    stream: Stream, move: Pass, residual: Values, correction: Correction | None
) -> tuple[Forest, Values, Float[Array, ""]]:
    """As `scan.run_pass`."""
    n_trees = len(jax.tree.leaves(move.plans)[0])
    size = math.gcd(n_trees, TREES_PER_TURN)
    n_turns, order = n_trees // size, jnp.arange(n_trees, dtype=jnp.int32)
    turns = order[:n_turns]

    def visits(
        residual: Values, plans: Any, turn: Array, order: Array | None
    ) -> tuple[Values, Array]:
        """The plans are in the order of the visits, but for the cells' slots, which stay put."""
        results = []
        for place in (size * turn + k for k in range(size)):
            tree = place if order is None else order[place]
            plan = jax.tree.map(
                lambda own, a=tree, b=place: _take(own, a if _by_cell(own) else b), plans
            )
            residual, outcome, leaves = move.visit(residual, plan)
            results.append(jnp.concatenate([leaves, jnp.broadcast_to(outcome, leaves[:1].shape)]))
        return residual, jnp.stack(results)

    if correction is None:
        residual, results = lax.scan(
            lambda r, turn: visits(r, move.plans, turn, None), residual, turns
        )
        results, stands = results.reshape(n_trees, *results.shape[2:]), jnp.ones(n_trees, bool)
    else:
        coins, uniforms = stream.uniform((2, n_turns))
        n_blocks = jnp.minimum(correction.n_blocks, n_turns)
        block = ((turns + 1) * n_blocks - 1) // n_turns
        start, stop = (size * (own * n_turns // n_blocks) for own in (block, block + 1))
        first, last, forwards = (
            jnp.repeat(own, size) for own in (start, stop - 1, coins[block] < 0.5)
        )
        order = jnp.where(forwards, order, first + last - order)  # which is its own inverse
        ends = size * (turns + 1) == stop
        # Each lane has its own order, and a lookup by it would not fuse with the algebra.
        plans = jax.tree.map(lambda own: own if _by_cell(own) else _take(own, order), move.plans)

        def one_turn(carry: Any, turn: Array) -> tuple[Any, tuple[Array, Array]]:
            residual, saved, error = carry
            residual, results = visits(residual, plans, turn, order)
            new_error = correction.error(residual)
            accepted = correction.accepts(new_error - error, uniforms[turn])
            saved, error = choose(ends[turn] & accepted, (residual, new_error), (saved, error))
            return (jnp.where(ends[turn], saved, residual), saved, error), (results, accepted)

        carry = residual, residual, correction.error(residual)
        outputs: tuple[Array, Array]
        (residual, _, _), outputs = lax.scan(one_turn, carry, turns)
        results, accepted = outputs
        results, stands = (
            results.reshape(n_trees, *results.shape[2:])[order],
            accepted[last // size],
        )
    forest = move.finish(results[:, -1, 0] > 0, results[:, :-1], stands)
    return forest, residual, stands.mean(dtype=jnp.float32)


def _by_cell(field: Array) -> bool:
    return field.dtype == jnp.uint8


def _take(field: Array, trees: Array) -> Array:
    return field.at[trees].get(mode="promise_in_bounds")

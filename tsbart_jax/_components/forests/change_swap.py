"""Change and swap (Chipman, George and McCulloch, 1998): new rules on a tree of the same shape.

With the leaves collapsed, the Metropolis ratio is

    P(back) / P(forth)  *  P(proposed) / P(current)  *  product of E(new leaf) / E(old leaf).

`propose` gives the first two factors. In each evidence E, as `leaves` writes it, the determinants
need no residual, and `_visit` has the rest. Any cell may change leaves, so these moves route the
data through the proposed tree and sum over both. A pass costs several of grow and prune.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from tsbart_jax._engines.cells import Cells, Index
from tsbart_jax._mcmc.forest import Forest, Pass, Visited, slots_in_use
from tsbart_jax._mcmc.leaves import Precisions, times, transpose_times
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.rules import (
    TreePrior,
    draw_rule,
    log_prior,
    log_rule_probability,
    uniform_among,
)
from tsbart_jax._model.trees import Trees, choose, pick

SWAP_SHARE = 0.2  # Chipman, George and McCulloch propose four changes to each swap


def propose(
    prior: TreePrior, tree: Trees, uniforms: Float[Array, "4"]
) -> tuple[Trees, Float[Array, ""]]:
    """Redraw one rule, or exchange one with its parent's. Also gives the log odds before data."""
    swaps = (uniforms[0] < SWAP_SHARE) & (tree.split > 1).any()
    chosen = uniform_among(uniforms[1], tree.split > swaps.astype(jnp.int32))
    slot, node = pick(tree.slots, chosen), jnp.maximum(pick(tree.split, chosen), 1)
    old_rule, new_rule = tree.rule_at(slot), draw_rule(prior, tree, node, uniforms[2:])[0]
    parent = pick(tree.slots, (tree.split == node >> 1) & swaps)
    swapped = tree.with_rule(slot, tree.rule_at(parent)).with_rule(parent, old_rule)
    proposed = choose(swaps, swapped, tree.with_rule(slot, new_rule))
    back = log_rule_probability(prior, tree, node, old_rule)
    forth = log_rule_probability(prior, tree, node, new_rule)
    log_odds = log_prior(prior, proposed) - log_prior(prior, tree)
    log_odds += jnp.where(swaps, 0, back - forth)
    return proposed, jnp.where(chosen.any(), log_odds, -jnp.inf)


class Plan(NamedTuple):
    """One tree's visit. `cell_slots`, and each slot's two candidates, are (current, proposed)."""

    cell_slots: tuple[Index, Index]
    n_used: Int[Array, ""]
    old: Float[Array, "slot rank"]
    pull: Float[Array, "slot rank"]  # the gradient of the log prior there
    start: Int[Array, ""]  # of the candidates' factors
    noise: Float[Array, " slot_rank"]
    threshold: Float[Array, ""]


def change_or_swap(
    stream: Stream,
    forest: Forest,
    cells: Cells,
    prior: TreePrior,
    weight: Values,
    precisions: Precisions,
) -> Pass:
    """Propose a move for every tree, and do all the work that needs no residual."""
    n_trees, n_slots, rank = forest.leaves.shape
    uniforms = stream.branch(0).uniform((n_trees, 5))
    proposed, log_odds = jax.vmap(propose, (None, 0, 0))(prior, forest.trees, uniforms[:, :4])

    possible, slots, before = log_odds > -jnp.inf, proposed.slots, forest.cell_slots
    index = cells.revise(lambda _, tree: tree.route(cells.bins), possible, before, proposed)
    grams = cells.grams(weight)
    gram = cells.revise(lambda _, routed: grams(routed, slots), possible, forest.gram, index)
    gram = cells.across_shards(gram)
    candidates = jnp.stack([forest.gram, gram], 2).reshape(n_trees, -1, rank, rank)
    n_used = slots_in_use(forest.trees)
    factors = cells.factor_needed(candidates, 2 * n_used, precisions)
    fall = factors.half_log_det[:, ::2] - factors.half_log_det[:, 1::2]
    known = log_odds + jnp.where(forest.trees.used, fall, 0).sum(1)
    plans = Plan(
        cell_slots=(before, index),
        n_used=n_used,
        old=forest.leaves,
        pull=-precisions.prior[:, None] * forest.leaves,
        start=factors.start,
        noise=stream.branch(1).normal((n_trees, n_slots * rank)),
        threshold=jnp.log1p(-uniforms[:, 4]) - known,
    )

    def finish(accepted: Array, leaves: Array, stands: Array) -> Forest:
        leaves = choose(stands[:, None] & forest.trees.used, leaves, forest.leaves)
        return choose(
            accepted & stands,
            Forest(proposed, leaves, gram, cells.slot_cache(index)),
            Forest(forest.trees, leaves, forest.gram, cells.slot_cache(before)),
        )

    return Pass(plans, functools.partial(_visit, cells, weight, factors.whiten, precisions), finish)


def _visit(
    cells: Cells,
    weight: Values,
    factors: Array,
    precisions: Precisions,
    residual: Values,
    plan: Plan,
) -> Visited:
    n_slots, rank = plan.old.shape
    # Both trees are expanded about the current leaves, so their prior terms cancel.
    old, (current, changed) = plan.old, plan.cell_slots
    shift = cells.gather(old, changed) - cells.gather(old, current)
    moved = residual - weight * shift
    gain = precisions.noise * cells.total(shift * (residual + moved)) / 2
    sums = [
        cells.leaf_sums(values, index, n_slots, plan.n_used)
        for values, index in [(residual, current), (moved, changed)]
    ]
    whiten = lax.dynamic_slice_in_dim(factors, plan.start, 2 * n_slots)
    whiten = whiten.reshape(n_slots, 2, rank, rank).swapaxes(0, 1)
    z = times(whiten, precisions.noise * jnp.stack(sums) + plan.pull[None])
    gains = jnp.where((jnp.arange(n_slots) < plan.n_used)[:, None], z[1] ** 2 - z[0] ** 2, 0)
    accepted = gain + gains.sum() / 2 > plan.threshold
    residual, index, whiten, z = choose(
        accepted, (moved, changed, whiten[1], z[1]), (residual, current, whiten[0], z[0])
    )
    step = transpose_times(whiten, z + plan.noise.reshape(z.shape))
    return cells.subtract(residual, weight, step, index, plan.n_used), accepted, old + step

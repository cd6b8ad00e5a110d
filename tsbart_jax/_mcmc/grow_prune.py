"""Grow and prune, with the leaves integrated out and then drawn afresh.

Either move compares two trees that differ by one split. Cells are indexed by the larger of them,
so one pass over the data gives the sums for both: the merged leaf is the sum of a pair.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._mcmc.cells import Cells, Index
from tsbart_jax._mcmc.forest import Forest, Pass, Unmerged, slots_in_use
from tsbart_jax._mcmc.leaves import Precisions, factor_needed, times, transpose_times, written_out
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.rules import TreePrior, choices, draw_rule, uniform_among
from tsbart_jax._model.trees import Trees, choose, count, move_cells, pick

MOST_FUSED = 24  # above this rank, algebra that is written out takes too long to compile


class Proposal(NamedTuple):
    """A split to add or remove. An impossible proposal does neither."""

    grows: Bool[Array, ""]
    prunes: Bool[Array, ""]
    larger: Trees
    source: Int[Array, ""]  # the slot of the outside child, and of the merged leaf
    slot: Int[Array, ""]  # the slot of the inside child
    log_odds: Float[Array, ""]  # for the larger tree, from the prior and the proposal


def log_proposal_ratio(larger: Trees) -> Float[Array, ""]:
    """The chance of pruning back over that of growing, apart from the rule's own."""
    n_before = (count(larger.used) - 1).astype(jnp.float32)
    n_prunable = count(larger.prunable()).astype(jnp.float32)
    return jnp.log(jnp.where(n_before == 1, 0.5, n_before) / n_prunable)


def log_prior_ratio(
    prior: TreePrior,
    larger: Trees,
    node: Int[Array, ""],
    column: Int[Array, ""],
    n_columns: Int[Array, ""],
) -> Float[Array, ""]:
    """The prior of the larger tree over the smaller's, apart from the rule's own."""

    def stays_a_leaf(child: Int[Array, ""]) -> Float[Array, ""]:
        spent = choices(prior, larger, child, column).n_rules == 0
        return jnp.log1p(-prior.split_probability(child, n_columns - spent.astype(jnp.int32)))

    splits = prior.split_probability(node, n_columns)
    children = jax.vmap(stays_a_leaf)(jnp.stack([2 * node, 2 * node + 1]))
    return jnp.log(splits) - jnp.log1p(-splits) + children.sum()


def propose(prior: TreePrior, tree: Trees, uniforms: Float[Array, "4"]) -> Proposal:
    """Grow any leaf, or by a fair coin prune any pair of leaves. A lone root always grows."""
    prunes = (uniforms[0] < 0.5) & (count(tree.used) > 1)
    chosen = uniform_among(uniforms[1], jnp.where(prunes, tree.prunable(), tree.used))
    leaf, its_slot = pick((tree.leaf, tree.slots), chosen)
    node = jnp.where(prunes, leaf >> 1, leaf)
    rule, n_columns = draw_rule(prior, tree, node, uniforms[2:])
    free = jnp.where(tree.used, tree.slots.size, tree.slots).min()
    grows = ~prunes & (free < tree.slots.size) & (prior.split_probability(node, n_columns) > 0)
    source, slot = tree.slot_of(node), jnp.where(prunes, its_slot, free)
    larger = choose(grows, tree.grow(source, slot, rule), tree)
    column = larger.rule_at(slot).column
    log_odds = log_prior_ratio(prior, larger, node, column, n_columns) + log_proposal_ratio(larger)
    return Proposal(grows, prunes, larger, source, slot, log_odds)


class Plan(NamedTuple):
    """One tree's visit. Candidates are the merged leaf, then the slots of the larger tree."""

    cell_slots: Index
    n_used: Int[Array, ""]
    both: Int[Array, "2"]  # the slots of the pair
    pair: Bool[Array, " slot"]
    old: Float[Array, "slot rank"]
    centre: Float[Array, " rank"]  # the point about which the merged leaf is expanded
    start: Int[Array, ""]  # of the candidates' factors
    pull: Float[Array, "candidate rank"]  # the part of each gradient that is not a residual sum
    noise: Float[Array, " slot_rank"]
    threshold: Float[Array, ""]  # the larger tree wins if the data favour it by more than this
    linear: Any = None  # what an accelerator's visit needs besides


def grow_or_prune(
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
    move = jax.vmap(propose, (None, 0, 0))(prior, forest.trees, uniforms[:, :4])
    moves = move.grows | move.prunes
    is_source = (forest.trees.slots[None] == move.source[:, None]) & moves[:, None]
    is_slot = (forest.trees.slots[None] == move.slot[:, None]) & moves[:, None]
    pair = is_source | is_slot

    def divide(index: Index, move: Proposal) -> Index:
        inside = move.larger.rule_at(move.slot).holds(cells.bins)
        return move_cells(index, move.source, move.slot, inside)

    both = jnp.stack([move.source, move.slot], 1)
    cached = _at(forest.gram, both)
    index, grams = cells.revise(divide, move.grows, forest.cell_slots, move), cells.grams(weight)
    children = cells.revise(lambda _, own: grams(*own), move.grows, cached, (index, both))
    children = choose(move.grows, cells.across_shards(children), cached)
    gram = choose(is_source, children[:, :1], choose(is_slot, children[:, 1:], forest.gram))
    n_used, merged_gram = slots_in_use(move.larger), children[:, :1] + children[:, 1:]
    candidates = jnp.concatenate([merged_gram, gram], 1)
    factors = factor_needed(candidates, n_used + 1, precisions, cells.accelerator)

    # The merged leaf is expanded about the child with more data, which it is nearer to.
    outside, inside = _at(forest.leaves, both).swapaxes(0, 1)
    inside = choose(move.grows, outside, inside)
    old = choose(is_slot, inside[:, None], forest.leaves)
    sizes = children.reshape(n_trees, 2, -1)[..., :: rank + 1].sum(2)
    centre = choose(sizes[:, 0] >= sizes[:, 1], outside, inside)
    shift = centre[:, None] - jnp.stack([outside, inside], 1)
    drag = precisions.noise * times(children, shift)
    merged_pull = -precisions.prior * centre - drag.sum(1)
    known = (
        move.log_odds
        + (shift * drag).sum((1, 2)) / 2
        - (precisions.prior * (outside**2 + inside**2 - centre**2)).sum(1) / 2
        - jnp.where(pair, factors.half_log_det[:, 1:], 0).sum(1)
        + factors.half_log_det[:, 0]
    )
    log_uniform = jnp.log1p(-uniforms[:, 4])
    threshold = jnp.where(move.grows, log_uniform, -log_uniform) - known
    plans = Plan(
        cell_slots=index,
        n_used=n_used,
        both=both,
        pair=pair,
        old=old,
        centre=centre,
        start=factors.start,
        pull=jnp.concatenate([merged_pull[:, None], -precisions.prior * old], 1),
        noise=stream.branch(1).normal((n_trees, n_slots * rank)),
        threshold=jnp.where(moves, threshold, -jnp.inf),
    )

    def visit(residual: Values, plan: Plan) -> tuple[Values, Array, Array]:
        pair, old, noise = plan.pair[:, None], plan.old, plan.noise.reshape(n_slots, rank)
        whiten = lax.dynamic_slice_in_dim(factors.whiten, plan.start, n_slots + 1)
        sums = precisions.noise * cells.leaf_sums(residual, plan.cell_slots, n_slots, plan.n_used)
        paired = jnp.where(pair, sums, 0)
        z = times(whiten, jnp.concatenate([paired.sum(0)[None], sums]) + plan.pull)
        gain = jnp.where(pair, z[1:] ** 2 / 2, 0) - paired * (plan.centre[None] - old)
        keeps_larger = gain.sum() - (z[0] ** 2).sum() / 2 > plan.threshold
        # A merged pair needs only one leaf's noise, and takes that of the slot it keeps.
        merged_noise = lax.dynamic_slice_in_dim(noise, plan.both[0], 1)
        steps = transpose_times(whiten, z + jnp.concatenate([merged_noise, noise]))
        new = jnp.where(pair & ~keeps_larger, (plan.centre + steps[0])[None], old + steps[1:])
        residual = cells.subtract(residual, weight, new - old, plan.cell_slots, plan.n_used)
        return residual, keeps_larger, new

    basis = cells.at_pieces(cells.basis)

    def fused_visit(residual: Values, plan: Plan) -> tuple[Values, Array, Array]:
        """The same in few kernels. Whatever is linear in the sums is part of one reduction."""
        old, pair, (whiten, maps, pull, merged_noise) = plan.old, plan.pair[:, None], plan.linear
        sums = cells.by_piece(residual, plan.cell_slots, jnp.arange(n_slots, dtype=jnp.int32))
        mapped = cells.across_shards((written_out(maps[:, None], basis) * sums[..., None]).sum(1))
        mapped += jnp.pad(pull[1:], ((0, 0), (0, rank + 1)))
        own = jnp.arange(2 * rank + 1)[None] < rank
        paired = jnp.where(pair, jnp.where(own, mapped**2 / 2, mapped), 0).sum(0)
        paired = lax.optimization_barrier(paired)  # or XLA sums each slice of it apart
        z = paired[rank:-1] + pull[0]
        gain = sum(paired[k] - z[k] ** 2 / 2 for k in range(rank)) - paired[-1]
        keeps_larger = gain > plan.threshold
        step = written_out(whiten[0].T, z + merged_noise)
        steps = written_out(
            whiten[1:].swapaxes(1, 2), mapped[:, :rank] + plan.noise.reshape(old.shape)
        )
        new = jnp.where(pair & ~keeps_larger, (plan.centre + step)[None], old + steps)
        residual = cells.subtract(residual, weight, new - old, plan.cell_slots, plan.n_used)
        return residual, keeps_larger, new

    def merge(index: Index, slots: tuple[Array, Array]) -> Index:
        return move_cells(index, *slots, jnp.asarray(True))

    def finish(keeps_larger: Array, leaves: Array, stands: Array) -> Forest:
        merges = jnp.where(stands, ~keeps_larger, move.grows)
        smaller = jax.vmap(Trees.prune)(move.larger, move.source, move.slot)
        trees = choose(merges, smaller, move.larger)
        new_gram = choose(is_source & merges[:, None], merged_gram, gram)
        if cells.accelerator:
            ends = move.slot, jnp.where(merges, move.source, move.slot)
            cache: Any = Unmerged(index, *(end.astype(jnp.uint8) for end in ends))
        else:
            cache = cells.revise(merge, merges, index, (move.slot, move.source))
        return Forest(
            trees,
            jnp.where(trees.used[..., None], choose(stands, leaves, old), 0),
            jnp.where(trees.used[..., None, None], new_gram, 0),
            cache,
        )

    if not cells.accelerator or rank > MOST_FUSED:
        return Pass(plans, visit, finish)
    # A slot's sums meet its own factor, the merged leaf's, and a row for their term in the gain.
    whiten = factors.whiten.reshape(n_trees, n_slots + 1, rank, rank)
    rows = whiten[:, 1:], jnp.repeat(whiten[:, :1], n_slots, 1), (centre[:, None] - old)[:, :, None]
    maps, noise = precisions.noise * jnp.concatenate(rows, 2), plans.noise.reshape(old.shape)
    linear = whiten, maps, times(whiten, plans.pull), _at(noise, both)[:, 0]
    return Pass(plans._replace(linear=linear), fused_visit, finish)


def _at(values: Float[Array, "tree slot *rest"], slots: Int[Array, "tree 2"]) -> Array:
    return jax.vmap(lambda own, slots: own.at[slots].get(mode="clip"))(values, slots)

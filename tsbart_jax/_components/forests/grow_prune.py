"""The grow and prune moves of Chipman, George and McCulloch (1998), with the leaves collapsed.

Either move compares two trees that differ by one split: in the *larger*, a pair of leaves stands
for the smaller's *merged* leaf. The Metropolis ratio for growing is

    P(prune back)     P(larger)      E(outside) E(inside)
    -------------  *  ----------  *  --------------------
       P(grow)        P(smaller)          E(merged)

and that for pruning is its inverse. The chance of the new rule cancels between the first factor,
`log_proposal_ratio`, and the second, `log_prior_ratio`. E is a leaf's evidence, with its curve
integrated out as `leaves` describes. Of the third factor, `_log_evidence_known` is all that needs
no residual, and `_log_evidence_gain` is the rest. Whichever tree wins, its leaves are drawn again.

That draw is over-relaxed (Adler, 1981): a leaf goes to the far side of its conditional mean, which
undoes the random walk of trees that pass the same fit back and forth. Its z says how far it was
from that mean, in standard units. The merged leaf and the child with more data, the *heir*, hand
their z to one another, and a new leaf that is no heir has none. So the move stays reversible.

Cells are indexed by the larger tree, so one pass over the data gives the sums for both.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._engines.accelerator import Accelerator
from tsbart_jax._engines.cells import Cells, Index
from tsbart_jax._mcmc.forest import Forest, Pass, Visited, slots_in_use
from tsbart_jax._mcmc.leaves import Precisions, times, transpose_times, written_out
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.rules import TreePrior, choices, draw_rule, uniform_among
from tsbart_jax._model.trees import Trees, choose, count, move_cells, pick

# In a balanced design two children often have equal data, and rounding must not choose the heir.
MARGIN = 1.0007


class Proposal(NamedTuple):
    """A split to add or remove. An impossible proposal does neither."""

    grows: Bool[Array, "*tree"]
    prunes: Bool[Array, "*tree"]
    larger: Trees
    source: Int[Array, "*tree"]  # the slot of the outside child, and of the merged leaf
    slot: Int[Array, "*tree"]  # the slot of the inside child
    log_odds: Float[Array, "*tree"]  # for the larger tree, from the prior and the proposal

    def holding(self, slot: Int[Array, " tree"]) -> Bool[Array, "tree slot"]:
        """Marks this slot in each tree that moves."""
        return (self.larger.slots[None] == slot[:, None]) & (self.grows | self.prunes)[:, None]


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
    """One tree's visit. The *candidates* are the merged leaf, then the slots of the larger tree."""

    cell_slots: Index
    n_used: Int[Array, ""]
    pair: Bool[Array, " slot"]
    old: Float[Array, "slot rank"]  # the points about which the larger tree's leaves are expanded
    centre: Float[Array, " rank"]  # and that for the merged leaf
    first_factor: Int[Array, ""]  # the row of the first candidate's, among all the factors
    pull: Float[Array, "candidate rank"]  # the part of each gradient that is not a residual sum
    noise: Float[Array, "candidate rank"]  # whose variance is 1 less the relaxation's square
    threshold: Float[Array, ""]  # the larger tree wins if `_log_evidence_gain` is above this
    grows: Bool[Array, ""]
    heir: Int[Array, ""]
    relaxation: Float[Array, "candidate rank"]
    fused: Any = None  # what `_fused_visit` needs besides


class Expansion(NamedTuple):
    """Where the pair's and the merged leaf's log posteriors are expanded, for every tree."""

    children: Float[Array, "tree 2 rank"]  # the outside and the inside leaf; equal if it grows
    centre: Float[Array, "tree rank"]  # the child with more data, which the merged leaf is nearer
    heir: Int[Array, " tree"]  # that child's slot
    drag: Float[Array, "tree 2 rank"]  # what moving each child there takes off its gradient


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
    is_source, is_slot = move.holding(move.source), move.holding(move.slot)
    pair, n_used = is_source | is_slot, slots_in_use(move.larger)

    cell_slots, pair_grams = _split_cells(move, forest, cells, weight)
    gram = choose(is_source, pair_grams[:, :1], choose(is_slot, pair_grams[:, 1:], forest.gram))
    candidate_grams = jnp.concatenate([pair_grams[:, :1] + pair_grams[:, 1:], gram], 1)
    factors = cells.factor_needed(candidate_grams, n_used + 1, precisions)
    at = _expand(move, forest.leaves, pair_grams, precisions)
    old = choose(is_slot, at.children[:, 1:], forest.leaves)
    merged_pull = -precisions.prior * at.centre - at.drag.sum(1)

    known = move.log_odds + _log_evidence_known(at, pair, factors.half_log_det, precisions)
    log_uniform = jnp.log1p(-uniforms[:, 4])
    threshold = jnp.where(move.grows, log_uniform, -log_uniform) - known
    has_no_z = jnp.pad(pair & ~move.holding(at.heir) & move.grows[:, None], ((0, 0), (1, 0)))
    assert precisions.relaxation is not None
    relaxation = jnp.where(has_no_z[..., None], 0, precisions.relaxation[:, None])
    noise = stream.branch(1).normal((n_trees, n_slots * rank)).reshape(old.shape)
    # A merged pair needs only one leaf's noise, and takes that of the slot it keeps.
    noise = jnp.concatenate([_at(noise, move.source[:, None]), noise], 1)
    plans = Plan(
        cell_slots=cell_slots,
        n_used=n_used,
        pair=pair,
        old=old,
        centre=at.centre,
        first_factor=factors.start,
        pull=jnp.concatenate([merged_pull[:, None], -precisions.prior[:, None] * old], 1),
        noise=jnp.sqrt(1 - relaxation**2) * noise,
        threshold=jnp.where(move.grows | move.prunes, threshold, -jnp.inf),
        grows=move.grows,
        heir=at.heir,
        relaxation=relaxation,
    )
    finish = functools.partial(_finish, cells, move, candidate_grams, plans)
    if rank <= cells.most_fused_rank:
        assert isinstance(cells, Accelerator)
        fused = _fuse(plans, factors.whiten.reshape(candidate_grams.shape), precisions)
        return Pass(fused, functools.partial(_fused_visit, cells, weight), finish)
    return Pass(plans, functools.partial(_visit, cells, weight, factors.whiten, precisions), finish)


def _split_cells(
    move: Proposal, forest: Forest, cells: Cells, weight: Values
) -> tuple[Array, Float[Array, "tree 2 rank rank"]]:
    """The cells' slots in the larger trees, and the Gram matrices of each pair."""

    def divide(index: Index, move: Proposal) -> Index:
        inside = move.larger.rule_at(move.slot).holds(cells.bins)
        return move_cells(index, move.source, move.slot, inside)

    both, grams = jnp.stack([move.source, move.slot], 1), cells.grams(weight)
    index = cells.revise(divide, move.grows, forest.cell_slots, move)
    cached = _at(forest.gram, both)
    summed = cells.revise(lambda _, tree: grams(*tree), move.grows, cached, (index, both))
    return index, choose(move.grows, cells.across_shards(summed), cached)


def _expand(move: Proposal, leaves: Array, pair_grams: Array, precisions: Precisions) -> Expansion:
    inside_slot = jnp.where(move.grows, move.source, move.slot)
    children = _at(leaves, jnp.stack([move.source, inside_slot], 1))
    traces = pair_grams.reshape(len(leaves), 2, -1)[..., :: leaves.shape[2] + 1].sum(2)
    outside_has_more = MARGIN * traces[:, 0] >= traces[:, 1]
    centre = choose(outside_has_more, children[:, 0], children[:, 1])
    drag = precisions.noise * times(pair_grams, centre[:, None] - children)
    return Expansion(children, centre, jnp.where(outside_has_more, move.source, move.slot), drag)


def _log_evidence_known(
    at: Expansion, pair: Array, half_log_det: Float[Array, "tree candidate"], precisions: Precisions
) -> Float[Array, " tree"]:
    """The pair's terms less the merged leaf's: in the data's curvature, the prior and log det."""
    of_data = ((at.centre[:, None] - at.children) * at.drag).sum((1, 2)) / 2
    of_prior = (precisions.prior * ((at.children**2).sum(1) - at.centre**2)).sum(1) / 2
    of_determinants = jnp.where(pair, half_log_det[:, 1:], 0).sum(1) - half_log_det[:, 0]
    return of_data - of_prior - of_determinants


def _log_evidence_gain(
    plan: Plan, sums: Float[Array, "slot rank"], z: Float[Array, "candidate rank"]
) -> Float[Array, ""]:
    """The pair's terms less the merged leaf's: in |z|^2 / 2, and in the data's slope."""
    by_slot = z[1:] ** 2 / 2 - sums * (plan.centre[None] - plan.old)
    return jnp.where(plan.pair[:, None], by_slot, 0).sum() - (z[0] ** 2).sum() / 2


def _visit(
    cells: Cells,
    weight: Values,
    factors: Array,
    precisions: Precisions,
    residual: Values,
    plan: Plan,
) -> Visited:
    """Sum the residual by leaf, accept or reject, draw the leaves, and subtract their change."""
    n_slots = len(plan.old)
    whiten = lax.dynamic_slice_in_dim(factors, plan.first_factor, n_slots + 1)
    sums = precisions.noise * cells.leaf_sums(residual, plan.cell_slots, n_slots, plan.n_used)
    merged_sums = jnp.where(plan.pair[:, None], sums, 0).sum(0)
    z = times(whiten, jnp.concatenate([merged_sums[None], sums]) + plan.pull)
    keeps_larger = _log_evidence_gain(plan, sums, z) > plan.threshold
    merged, by_slot = _relaxed(plan, z[0], z[1:], z.at[1 + plan.heir].get(mode="clip"))
    steps = transpose_times(whiten, jnp.concatenate([merged[None], by_slot]))
    return _apply(cells, weight, residual, plan, keeps_larger, steps[0], steps[1:])


def _relaxed(
    plan: Plan,
    merged_z: Float[Array, " rank"],
    z: Float[Array, "slot rank"],
    heirs_z: Float[Array, " rank"],
) -> tuple[Float[Array, " rank"], Float[Array, "slot rank"]]:
    """The steps of the merged leaf and of the slots, in standard units."""
    handed_on = jnp.where(plan.grows, merged_z, heirs_z)
    before = jnp.where(plan.pair[:, None] & plan.grows, handed_on[None], z)
    return (
        merged_z + plan.relaxation[0] * handed_on + plan.noise[0],
        z + plan.relaxation[1:] * before + plan.noise[1:],
    )


def _apply(
    cells: Cells,
    weight: Values,
    residual: Values,
    plan: Plan,
    keeps_larger: Array,
    merged_step: Array,
    steps: Array,
) -> Visited:
    merges = plan.pair[:, None] & ~keeps_larger
    new = jnp.where(merges, (plan.centre + merged_step)[None], plan.old + steps)
    residual = cells.subtract(residual, weight, new - plan.old, plan.cell_slots, plan.n_used)
    return residual, keeps_larger, new


def _fuse(
    plans: Plan, whiten: Float[Array, "tree candidate rank rank"], precisions: Precisions
) -> Plan:
    """Stack all that multiplies a slot's sums, and write `_relaxed` as the linear map that it is.

    The maps give the slot's z, and its parts of the merged leaf's z and step and of the slope.
    """
    n_slots, pull = plans.old.shape[1], times(whiten, plans.pull)
    merged = jnp.repeat(whiten[:, :1], n_slots, 1)
    of_merged, of_slots = plans.relaxation[:, :1], plans.relaxation[:, 1:]
    grows, is_heir = plans.grows[:, None, None], jnp.arange(n_slots)[None] == plans.heir[:, None]
    own, from_heir = 1 + grows * of_merged, (is_heir[..., None] & ~grows) * of_merged
    step = own[..., None] * merged + from_heir[..., None] * whiten[:, 1:]
    slope = (plans.centre[:, None] - plans.old)[:, :, None]
    maps = precisions.noise * jnp.concatenate([whiten[:, 1:], merged, step, slope], 2)
    rest = (own * pull[:, :1]).sum(1) + (from_heir * pull[:, 1:]).sum(1) + plans.noise[:, 0]
    from_merged = (plans.pair[..., None] & grows) * of_slots
    return plans._replace(fused=(whiten, maps, pull, rest, 1 + of_slots - from_merged, from_merged))


def _fused_visit(cells: Accelerator, weight: Values, residual: Values, plan: Plan) -> Visited:
    """`_visit` in few kernels, for an accelerator. What is linear in the sums is one reduction."""
    (n_slots, rank), (whiten, maps, pull, rest, own, from_merged) = plan.old.shape, plan.fused
    sums = cells.by_piece(residual, plan.cell_slots, jnp.arange(n_slots, dtype=jnp.int32))
    by_piece = written_out(maps[:, None], cells.at_pieces(cells.basis)) * sums[..., None]
    mapped = cells.across_shards(by_piece.sum(1)) + jnp.pad(pull[1:], ((0, 0), (0, 2 * rank + 1)))
    terms = jnp.where(jnp.arange(3 * rank + 1)[None] < rank, mapped**2 / 2, mapped)
    # Without the barrier, XLA sums each slice of this apart.
    paired = lax.optimization_barrier(jnp.where(plan.pair[:, None], terms, 0).sum(0))
    merged_z = [paired[rank + k] + pull[0, k] for k in range(rank)]
    gain = sum(paired[k] - merged_z[k] ** 2 / 2 for k in range(rank)) - paired[-1]
    # Coefficient by coefficient, or XLA would make a kernel for each of these two.
    merged = [paired[2 * rank + k] + rest[k] for k in range(rank)]
    by_slot = [
        own[:, k] * mapped[:, k] + from_merged[:, k] * merged_z[k] + plan.noise[1:, k]
        for k in range(rank)
    ]
    merged_step = functools.reduce(jnp.add, [whiten[0, k] * merged[k] for k in range(rank)])
    steps = functools.reduce(jnp.add, [whiten[1:, k] * by_slot[k][:, None] for k in range(rank)])
    return _apply(cells, weight, residual, plan, gain > plan.threshold, merged_step, steps)


def _finish(
    cells: Cells,
    move: Proposal,
    candidate_grams: Array,
    plans: Plan,
    keeps_larger: Array,
    leaves: Array,
    stands: Array,
) -> Forest:
    """Merge the pairs that lost. A visit that does not stand leaves its tree as it was."""
    merges = jnp.where(stands, ~keeps_larger, move.grows)
    trees = choose(merges, jax.vmap(Trees.prune)(move.larger, move.source, move.slot), move.larger)
    is_merged = move.holding(move.source) & merges[:, None]
    gram = choose(is_merged, candidate_grams[:, :1], candidate_grams[:, 1:])
    ends = move.slot, jnp.where(merges, move.source, move.slot)
    index = cells.merge(plans.cell_slots, merges, ends)
    leaves = jnp.where(trees.used[..., None], choose(stands, leaves, plans.old), 0)
    return Forest(trees, leaves, jnp.where(trees.used[..., None, None], gram, 0), index)


def _at(values: Float[Array, "tree slot *rest"], slots: Int[Array, "tree some"]) -> Array:
    return jax.vmap(lambda by_slot, slots: by_slot.at[slots].get(mode="clip"))(values, slots)

"""Slide one of each tree's cuts, given its leaves.

Grow and prune can move a cut only by removing it first, and a cut that matters is never removed.
Here a window of cuts is laid at random over the current one. Any cut in it would have laid that
window as readily, so we may draw from the exact conditional distribution within it. Each cut's
probability is its likelihood times the prior of all the nodes below, whose rules it may restrict.

The draw is antithetic: a cut at the quantile u of that distribution goes to the quantile 1 - u.
That map is its own inverse, so the move is reversible, as the surrogate sampler needs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt8

from tsbart_jax._engines.cells import Cells, Index
from tsbart_jax._mcmc.forest import Forest, Pass, Visited, slots_in_use
from tsbart_jax._mcmc.leaves import Precisions
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.rules import TreePrior, ancestors, choices, uniform_among, uniform_below
from tsbart_jax._model.trees import Rule, Trees, choose, pick

# A window has 15% of a column's cuts, or enough for about 1,500 cells if that is fewer.
PER_MILLE, WINDOW_CELLS, FEWEST_CUTS, MOST_CUTS = 150, 1500, 4, 40
ALWAYS_SLIDES = 64  # codes. With fewer, a column slides only if a window has few enough cells


class Window(NamedTuple):
    """The cuts that one split may take. If the tree has no split that slides, there is only 0."""

    slot: Int[Array, "*tree"]  # which has the rule
    column: Int[Array, "*tree"]
    cut: Int[Array, "*tree"]
    lowest: Int[Array, "*tree"]
    highest: Int[Array, "*tree"]


def can_slide(prior: TreePrior, trees: Trees, n_cells: int) -> Bool[Array, "*tree slot"]:
    """Marks the slots whose rules have a cut that may slide. No slide changes which they are."""
    fewest_codes = min(max(FEWEST_CUTS * n_cells // (2 * WINDOW_CELLS), 3), ALWAYS_SLIDES)
    slides = ~prior.categorical & (prior.n_codes >= fewest_codes)
    return (trees.split > 0) & (trees.rule.high > 0) & slides[trees.rule.column]


def lay_window(prior: TreePrior, tree: Trees, n_cells: int, uniforms: Float[Array, "2"]) -> Window:
    """On a split that is chosen at random."""
    chosen = uniform_among(uniforms[0], can_slide(prior, tree, n_cells))
    slot, node, column, cut = pick(
        (tree.slots, tree.split, tree.rule.column, tree.rule.high), chosen
    )
    per_mille = min(PER_MILLE, 1000 * WINDOW_CELLS // n_cells)
    width = jnp.clip(prior.n_codes[column] * per_mille // 1000, FEWEST_CUTS, MOST_CUTS)
    start, left = (
        cut - uniform_below(uniforms[1], width),
        choices(prior, tree, jnp.maximum(node, 1), column),
    )
    ends = jnp.maximum(start, left.first), jnp.minimum(start + width, left.last) - 1
    return Window(slot, column, cut, *(jnp.where(slot > 0, end, 0) for end in ends))


def log_prior_below(prior: TreePrior, tree: Trees, window: Window) -> Float[Array, " cut"]:
    """Of the nodes below the split, for each cut from the lowest on, up to a constant."""
    cuts, column = window.lowest + jnp.arange(MOST_CUTS, dtype=jnp.int32), window.column
    weights = prior.weights
    weights = (
        (jnp.arange(len(prior.n_codes)) < prior.n_usable) * jnp.float32(1)
        if weights is None
        else weights
    )
    # Every node but the root is a child of some slot's split: outside in row 0, inside in row 1.
    nodes = jnp.maximum(2 * tree.split[None] + jnp.arange(2, dtype=jnp.int32)[:, None], 1)

    def uses_up(node: Array, its_column: Array) -> Bool[Array, ""]:
        return (choices(prior, tree, node, its_column).n_rules == 0) & (its_column != column)

    used_up = jax.vmap(jax.vmap(uses_up), (0, None))(nodes, tree.rule.column)

    def of_node(node: Array) -> Float[Array, " cut"]:
        above, inside = ancestors(tree, node)
        is_below, is_inside = ((a & (tree.slots == window.slot)).any() for a in (above, inside))
        spent = above & jnp.where(inside, used_up[1], used_up[0])
        # What the node's other ancestors leave of the column, and then what each cut does.
        left = choices(
            prior, _with_cut(tree, window.slot, is_inside * jnp.int32(2**30)), node, column
        )
        first = jnp.where(is_inside, left.first, jnp.maximum(left.first, cuts + 1))
        last = jnp.where(is_inside, jnp.minimum(left.last, cuts), left.last)
        n_rules = jnp.maximum(jnp.where(left.missing, 2 * (last - first) + 1, last - first), 0)

        n_columns = prior.n_usable - spent.sum(dtype=jnp.int32) - (n_rules == 0)
        stays_a_leaf = 1 - jax.vmap(prior.split_probability, (None, 0))(node, n_columns)
        of_others = weights.sum() - jnp.where(spent, weights[tree.rule.column], 0).sum()
        of_columns = of_others - (n_rules == 0) * weights[column]
        rule, splits = pick(tree.rule, tree.split == node), (tree.split == node).any()
        fits = (n_rules > 0) & ((rule.high == 0) | ((first <= rule.high) & (rule.high < last)))
        of_rule = jnp.where(rule.column == column, fits / jnp.maximum(n_rules, 1), 1)
        chance = jnp.where(splits, of_rule / jnp.maximum(of_columns, 1e-30), stays_a_leaf)
        return jnp.where(is_below, jnp.log(chance), 0)

    return jax.vmap(of_node)(nodes.ravel()).sum(0).astype(jnp.float32)


def reflect(
    log_chances: Float[Array, " cut"], current: Int[Array, ""], uniform: Float[Array, ""]
) -> Int[Array, ""]:
    """The place that is as far from one end of the distribution as `current` is from the other."""
    chances, places = jnp.exp(log_chances - log_chances.max()), jnp.arange(MOST_CUTS, dtype="i4")
    up_to = jnp.where(places[None] <= places[:, None], chances[None], 0).sum(1)
    # Summed directly: as the whole less what lies before, a thin tail would round to nothing.
    after = jnp.where(
        places > current, chances, (places == current) * (1 - uniform) * chances
    ).sum()
    wanted = jnp.minimum(after, up_to[-1] * (1 - 2.0**-20))
    reached = (up_to > wanted) & (chances > 0)
    return jnp.where(reached.any(), jnp.argmax(reached).astype(jnp.int32), current)


class Plan(NamedTuple):
    """One tree's visit."""

    # Each cell's slot at the lowest cut and at the highest, and its code less the lowest cut.
    cell_slots: tuple[Index, Index, UInt8[Array, "#block cell"]]
    n_used: Int[Array, ""]
    old: Float[Array, "1 1"]  # the cut's place in the window, which the visit replaces
    leaves: Float[Array, "slot rank"]
    log_prior: Float[Array, " cut"]
    uniform: Float[Array, ""]


def slide(
    stream: Stream,
    forest: Forest,
    cells: Cells,
    prior: TreePrior,
    weight: Values,
    precisions: Precisions,
) -> Pass:
    """Lay a window in every tree, and do all the work that needs no residual."""
    trees, uniforms = forest.trees, stream.uniform((len(forest.leaves), 3))
    windows = jax.vmap(lambda *each: lay_window(prior, each[0], cells.size, each[1]))(
        trees, uniforms[:, :2]
    )
    log_prior = jax.vmap(log_prior_below, (None, 0, 0))(prior, trees, windows)
    inside = jnp.arange(MOST_CUTS)[None] <= (windows.highest - windows.lowest)[:, None]

    def at_both_ends(tree: Trees, window: Window) -> tuple[Array, Array, Array]:
        ends = jnp.stack([window.lowest, window.highest])
        slots = jax.vmap(lambda cut: _with_cut(tree, window.slot, cut).route(cells.bins))(ends)
        depth = jnp.clip(cells.bins[window.column].astype(jnp.int32) - window.lowest, 0, MOST_CUTS)
        return slots[0], slots[1], depth.astype(jnp.uint8)

    plans = Plan(
        cell_slots=cells.map_trees(at_both_ends, trees, windows),
        n_used=slots_in_use(trees),
        old=(windows.cut - windows.lowest).astype(jnp.float32)[:, None, None],
        leaves=forest.leaves,
        log_prior=jnp.where(inside, log_prior, -jnp.inf),
        uniform=uniforms[:, 2],
    )

    def finish(moved: Array, places: Array, stands: Array) -> Forest:
        place = choose(stands, places, plans.old).astype(jnp.int32)
        outside, inside, depth = plans.cell_slots
        index = cells.slot_cache(jnp.where(depth <= place, inside, outside))
        slid = jax.vmap(_with_cut)(trees, windows.slot, windows.lowest + place[:, 0, 0])
        new = Forest(slid, forest.leaves, forest.gram, index)
        return Forest(slid, forest.leaves, cells.forest_grams(new, weight), index)

    return Pass(plans, functools.partial(_visit, cells, weight, precisions.noise), finish)


def _visit(
    cells: Cells, weight: Values, noise: Float[Array, ""], residual: Values, plan: Plan
) -> Visited:
    """Find what each cell gains by being inside, draw the cut, and move the cells it passes."""
    (outside, inside, depth), current = plan.cell_slots, plan.old[0, 0].astype(jnp.int32)
    gap = cells.gather(plan.leaves, inside) - cells.gather(plan.leaves, outside)
    gains = gap * (residual + jnp.where(depth <= current, weight, -weight) * gap / 2)
    by_depth = cells.across_shards(cells.sum_by_code(depth[None], gains, MOST_CUTS + 1))[0]
    places = jnp.arange(MOST_CUTS, dtype=jnp.int32)
    scores = jnp.where(places[None] <= places[:, None], by_depth[None, :-1], 0).sum(1)
    new = reflect(plan.log_prior + noise * scores, current, plan.uniform)
    change = ((depth <= new).astype(jnp.float32) - (depth <= current)) * gap
    return residual - weight * change, new != current, new.astype(jnp.float32)[None, None]


def _with_cut(tree: Trees, slot: Int[Array, ""], cut: Int[Array, ""]) -> Trees:
    rule = tree.rule
    return Trees(
        tree.leaf, Rule(rule.column, rule.low, jnp.where(tree.slots == slot, cut, rule.high))
    )

"""The tree prior: which rules a node's ancestors leave, and how likely a tree is.

Observed values have codes from 1. In an ordered column code 0 is "missing", and a rule is
(1, c), with missing values outside; (0, c), with them inside; or (0, 0), which isolates them.
In a categorical column a rule (k, k) isolates one level, and "missing" is a level like any other.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from tsbart_jax._model.trees import Rule, Trees, choose, count, depth_of, pick
from tsbart_jax._stored import stored


@stored("tree prior", "n_codes has_missing categorical n_usable base power max_depth weights")
class TreePrior(eqx.Module):
    """The columns' codes and the depth prior. The first `n_usable` columns have a rule."""

    n_codes: Int[Any, " column"]
    has_missing: Bool[Any, " column"]
    categorical: Bool[Any, " column"]
    n_usable: Int[Any, ""]
    base: Float[Any, ""]
    power: Float[Any, ""]
    max_depth: Int[Any, ""]
    weights: Float[Any, "*draw column"] | None = None  # of the columns, if they are not equal

    def split_probability(
        self, node: Int[Array, ""], n_columns: Int[Array, ""]
    ) -> Float[Array, ""]:
        """For a node at which `n_columns` columns still have a rule."""
        depth = depth_of(node)
        probability = self.base * (1 + depth).astype(jnp.float32) ** -self.power
        return jnp.where((depth < self.max_depth) & (n_columns > 0), probability, 0)


class Choices(NamedTuple):
    """What the ancestors of a node leave of one column."""

    n_rules: Int[Array, ""]
    first: Int[Array, ""]
    last: Int[Array, ""]
    missing: Bool[Array, ""]
    taken: Bool[Array, " slot"]  # the ancestors that took a level away


def ancestors(
    tree: Trees, node: Int[Array, ""]
) -> tuple[Bool[Array, " slot"], Bool[Array, " slot"]]:
    """Which rules are above `node`, and whether it is inside each."""
    gap = depth_of(node) - depth_of(tree.split)
    child = node >> jnp.maximum(gap - 1, 0)
    return (tree.split > 0) & (gap > 0) & (child >> 1 == tree.split), child & 1 == 1


def choices(prior: TreePrior, tree: Trees, node: Int[Array, ""], column: Int[Array, ""]) -> Choices:
    """The rules of `column` that still divide `node`."""
    above, inside = ancestors(tree, node)
    above &= tree.rule.column == column
    within, beyond = above & inside, above & ~inside
    n_codes = prior.n_codes[column]
    terms = (
        jnp.where(beyond, tree.rule.high + 1, 1),
        jnp.where(within, tree.rule.high, n_codes),
        beyond.astype(jnp.int32),
        within,
        above & (inside != (tree.rule.low == 0)),
    )
    # One reduction, and so one kernel, for all five.
    merges = lax.max, lax.min, lax.add, lax.bitwise_or, lax.bitwise_or
    first, last, n_taken, isolated, missing_left = lax.reduce(
        terms,
        (np.int32(1), np.int32(2**31 - 1), np.int32(0), False, False),
        lambda a, b: tuple(merge(x, y) for merge, x, y in zip(merges, a, b, strict=True)),
        (0,),
    )
    missing = prior.has_missing[column] & ~missing_left
    n_ordered = jnp.maximum(jnp.where(missing, 2 * (last - first) + 1, last - first), 0)
    n_levels = jnp.where(isolated, 1, n_codes - n_taken)
    n_rules = jnp.where(prior.categorical[column], jnp.where(n_levels > 1, n_levels, 0), n_ordered)
    return Choices(n_rules, first, last, missing, beyond)


def exhausted(prior: TreePrior, tree: Trees, node: Int[Array, ""]) -> Bool[Array, " slot"]:
    """Marks one ancestor for each column with no rule left. The cost is free of the width of X."""
    columns = tree.rule.column
    n_rules = jax.vmap(lambda column: choices(prior, tree, node, column).n_rules)(columns)
    spent = ancestors(tree, node)[0] & (n_rules == 0)
    earlier = tree.slots[None, :] < tree.slots[:, None]
    return spent & ~(earlier & spent[None, :] & (columns[:, None] == columns[None, :])).any(1)


def uniform_below(uniform: Float[Array, ""], n: Int[Array, ""]) -> Int[Array, ""]:
    """An integer from 0 to n - 1, or 0 if there is none."""
    return jnp.maximum(jnp.minimum((uniform * n.astype(jnp.float32)).astype(jnp.int32), n - 1), 0)


def uniform_among(uniform: Float[Array, ""], mask: Bool[Array, " item"]) -> Bool[Array, " item"]:
    """Marks one of the true items, if there are any."""
    before = count(jnp.tri(mask.size, k=-1, dtype=bool) & mask[None, :])
    return mask & (before == uniform_below(uniform, count(mask)))


def _skip(
    k: Int[Array, ""], values: Int[Array, " slot"], taken: Bool[Array, " slot"]
) -> Int[Array, ""]:
    """The k-th natural number that is not among the distinct taken values."""
    n_smaller = count(taken[None, :] & (values[None, :] < values[:, None]))
    return k + count(taken & (values - n_smaller <= k))


def weight_left(
    weights: Float[Array, " column"], columns: Int[Array, " slot"], spent: Bool[Array, " slot"]
) -> Float[Array, ""]:
    """That of the columns which still have a rule."""
    return weights.sum() - jnp.where(spent, weights[columns], 0).sum()


def _by_weight(
    weights: Float[Array, " column"],
    columns: Int[Array, " slot"],
    spent: Bool[Array, " slot"],
    uniform: Float[Array, ""],
) -> Int[Array, ""]:
    """As `_skip`, on the line of the columns' weights."""
    ends, sizes = jnp.cumsum(weights), jnp.where(spent, weights[columns], 0)
    point = uniform * weight_left(weights, columns, spent)
    earlier = jnp.where(columns[None, :] <= columns[:, None], sizes[None], 0).sum(1)
    point += jnp.where(ends[columns] - earlier <= point, sizes, 0).sum()
    return jnp.minimum(count(ends <= point), len(weights) - 1)


def draw_rule(
    prior: TreePrior, tree: Trees, node: Int[Array, ""], uniforms: Float[Array, "2"]
) -> tuple[Rule, Int[Array, ""]]:
    """A rule from the prior, and how many columns had one. With none, the rule means nothing."""
    spent = exhausted(prior, tree, node)
    n_columns = prior.n_usable - count(spent)
    column = _skip(uniform_below(uniforms[0], n_columns), tree.rule.column, spent)
    if prior.weights is not None:
        weighted = _by_weight(prior.weights, tree.rule.column, spent, uniforms[0])
        # Rounding can land on a column that has no rule left.
        column = jnp.where((spent & (tree.rule.column == weighted)).any(), column, weighted)
    column = jnp.where(n_columns > 0, column, 0)
    left = choices(prior, tree, node, column)
    k = uniform_below(uniforms[1], left.n_rules)
    level = 1 + _skip(k, tree.rule.low - 1, left.taken)
    n_cuts = left.last - left.first
    low = (k < n_cuts).astype(jnp.int32)
    high = jnp.where(k == 2 * n_cuts, 0, left.first + jnp.where(k < n_cuts, k, k - n_cuts))
    rule = choose(prior.categorical[column], Rule(column, level, level), Rule(column, low, high))
    return rule, n_columns


def log_rule_probability(
    prior: TreePrior, tree: Trees, node: Int[Array, ""], rule: Rule
) -> Float[Array, ""]:
    """The log probability that `draw_rule` gives this rule."""
    left = choices(prior, tree, node, rule.column)
    is_cut = (left.first <= rule.high) & (rule.high < left.last)
    ordered = jnp.where(rule.low == 1, is_cut, left.missing & (is_cut | (rule.high == 0)))
    level_left = ~(left.taken & (tree.rule.low == rule.low)).any()
    allowed = (left.n_rules > 0) & jnp.where(prior.categorical[rule.column], level_left, ordered)
    spent = exhausted(prior, tree, node)
    n_columns = (prior.n_usable - count(spent)).astype(jnp.float32)
    if prior.weights is not None:
        n_columns = weight_left(prior.weights, tree.rule.column, spent) / prior.weights[rule.column]
    n_ways = n_columns * left.n_rules.astype(jnp.float32)
    return jnp.where(allowed, -jnp.log(n_ways), -jnp.inf)


def log_prior(prior: TreePrior, tree: Trees) -> Float[Array, ""]:
    """The log probability of a tree, up to the constant that the leaf limit adds."""

    def probability(node: Int[Array, ""]) -> Float[Array, ""]:
        return prior.split_probability(node, prior.n_usable - count(exhausted(prior, tree, node)))

    def of_slot(leaf: Int[Array, ""], split: Int[Array, ""], rule: Rule) -> Float[Array, ""]:
        of_split = jnp.log(probability(split)) + log_rule_probability(prior, tree, split, rule)
        of_leaf = jnp.log1p(-probability(leaf))
        return jnp.where(split > 0, of_split, 0) + jnp.where(leaf > 0, of_leaf, 0)

    return jax.vmap(of_slot)(tree.leaf, tree.split, tree.rule).sum()


def draw_tree(prior: TreePrior, key: Key[Array, ""], max_leaves: int) -> Trees:
    """An independent draw from the prior. A tree that outgrows `max_leaves` starts again."""
    root = Trees.roots((max_leaves,))

    def decide(carry: tuple[Array, Trees, Array]) -> tuple[Array, Trees, Array]:
        key, tree, undecided = carry
        key, subkey = jax.random.split(key)
        uniforms = jax.random.uniform(subkey, (3,), jnp.float32)
        source, slot = jnp.argmax(undecided).astype(jnp.int32), count(tree.used)
        node = pick(tree.leaf, tree.slots == source)
        rule, n_columns = draw_rule(prior, tree, node, uniforms[:2])
        grown = choose(
            slot < max_leaves,
            (tree.grow(source, slot, rule), undecided | (tree.slots == slot)),
            (root, root.used),
        )
        splits = uniforms[2] < prior.split_probability(node, n_columns)
        tree, undecided = choose(splits, grown, (tree, undecided & (tree.slots != source)))
        return key, tree, undecided

    return lax.while_loop(lambda carry: carry[2].any(), decide, (key, root, root.used))[1]

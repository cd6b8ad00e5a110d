"""Trades: add to a leaf, a line or an outer group, and take as much from each group inside.

No cell's fit changes, so a trade is a Gibbs step on the priors alone. Without it, two terms that
can explain the same thing would pass it between them only very slowly.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._components.forests.sampler import ForestState
from tsbart_jax._components.smooth.sampler import SmoothSampler, SmoothState
from tsbart_jax._engines.cells import Engine
from tsbart_jax._mcmc.forest import slots_in_use
from tsbart_jax._mcmc.leaves import contract, times
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional
from tsbart_jax._mcmc.scale import Quadratic
from tsbart_jax._mcmc.shards import Values

# Of a forest's trees in one sweep. The population curve's effective draws are in proportion.
TRADED_SHARE, FEWEST_TRADED, MOST_TRADED = 0.3, 8, 64
MOST_COEFFICIENTS = 8  # of each leaf
GROUPS_STACK = 16

Curves = Float[Array, "group rank"]


class WithForest(NamedTuple):
    """What the groups need to trade with one forest."""

    multiplier: Float[Any, " group"]  # of the forest in each group; 0 for padding
    of_leaves: Float[Any, "traded rank"]  # the leaves' first basis functions, in the groups' basis
    codes: Any  # (column, 1, group)
    constant: Bool[Any, " column"]  # within every group


class WithOuter(NamedTuple):
    """What they need to trade with the groups that they are nested in."""

    outer: Int[Any, " group"]


class WithSmooth(NamedTuple):
    """What they need to trade with the smooth term's columns that are constant within them."""

    on_groups: SmoothSampler  # whose cells are the groups, and whose other columns do not move
    gram: Float[Any, "block function function"]


def with_smooth(
    stream: Stream,
    terms: WithSmooth,
    present: Float[Array, " group"],
    scores: Curves,
    whiten: Float[Array, "rank rank"],
    theirs: SmoothState,
) -> tuple[Curves, SmoothState]:
    """What the groups lose, and the term's new state. It regresses their levels on its columns.

    The groups' first basis function must be 1, as `GroupBasis` makes it.
    """
    of_level = whiten[:, 0]
    precision = (of_level**2).sum()
    departures = contract("gk,k->g", scores, of_level)[None] / precision
    given = Conditional(present[None], departures, lax.rsqrt(precision), None)
    new, left, _ = terms.on_groups.update(iter([stream]), theirs | {"gram": terms.gram}, given)
    lost = jnp.pad((departures - left).T, ((0, 0), (0, len(whiten) - 1)))
    return lost, new | {"gram": theirs["gram"]}


def with_forest(
    stream: Stream,
    terms: WithForest,
    scores: Curves,
    whiten: Float[Array, "rank rank"],
    theirs: ForestState,
    engine: Engine,
) -> tuple[Curves, ForestState]:
    """What the groups lose, and the new forest. `scores` are their whitened departures.

    A tree trades only if its rules keep every group whole.
    """
    forest, multiplier, size = theirs.forest, terms.multiplier, len(terms.of_leaves)
    n_trees, n_slots, _ = forest.leaves.shape
    first = (stream.branch(0).uniform(()) * n_trees).astype(jnp.int32)
    n_traded = min(max(round(TRADED_SHARE * n_trees), FEWEST_TRADED), MOST_TRADED, n_trees)
    numbers = first + jnp.arange(n_traded, dtype=jnp.int32)
    numbers = lax.rem(numbers, jnp.int32(n_trees))
    trees, leaves = jax.tree.map(lambda a: a[numbers], (forest.trees, forest.leaves[..., :size]))
    of_leaf, effect = (
        theirs.precisions[numbers, :size],
        contract("ik,jk->ij", terms.of_leaves, whiten),
    )
    axes = _axes(effect, (multiplier**2).sum() / 2, jnp.diag(of_leaf.min(0)), engine)
    effect = contract("ik,kj->ij", axes, effect)
    of_groups = contract("ik,jk->ij", effect, effect)

    # Cells are (row, group). The last row counts the groups, and the others hold their pull.
    panel = engine(terms.codes, jnp.eye(size + 1, dtype=jnp.float32)[..., None], GROUPS_STACK)
    weight = jnp.broadcast_to(multiplier[None] ** 2, panel.shape)
    pull = multiplier[None] * contract("ik,gk->ig", effect, scores)

    def one_tree(sums: Values, tree: tuple[Any, ...]) -> tuple[Values, tuple[Array, Array]]:
        trees, prior, prior_pull, noise = tree
        index, n_used = trees.route(panel.bins), slots_in_use(trees)
        totals = panel.leaf_sums(sums, index, n_slots, n_used)
        precision = prior[None] + totals[:, -1, None, None] * of_groups[None]
        step = _gibbs_scan(precision, totals[:, :-1] + prior_pull, noise)
        whole = (terms.constant[trees.rule.column] | (trees.split == 0)).all()
        step = jnp.where(whole & trees.used[:, None], step, 0)
        spent = jnp.pad((step[:, :, None] * of_groups[None]).sum(1), ((0, 0), (0, 1)))
        return panel.subtract(sums, weight, spent, index, n_used), (step, index)

    priors = contract("tik,jk->tij", axes[None] * of_leaf[:, None], axes)
    prior_pulls = -contract("tsk,ik->tsi", of_leaf[:, None] * leaves, axes)
    noise = stream.branch(1).normal((leaves.size,)).reshape(leaves.shape)
    start = jnp.concatenate([pull, weight[:1]])
    steps, index = lax.scan(one_tree, start, (trees, priors, prior_pulls, noise))[1]
    steps = contract("tsi,ik->tsk", steps, axes)
    gained = panel.forest(jnp.pad(steps, ((0, 0), (0, 0), (0, 1))), index)[:-1]
    forest = replace(forest, leaves=forest.leaves.at[numbers, :, :size].set(leaves + steps))
    lost = multiplier[:, None] * contract("kg,kr->gr", gained, terms.of_leaves)
    return lost, replace(theirs, forest=forest)


def with_outer(
    stream: Stream,
    terms: WithOuter,
    present: Float[Array, " group"],
    scores: tuple[Curves, Float[Array, "outer rank"]],
    whiten: Float[Array, "rank rank"],
    outer_root: Float[Array, "rank rank"],
    engine: Engine,
) -> tuple[Curves, Float[Array, "outer rank"]]:
    """What the inner groups lose, and the outer gain. `scores` has the inner first."""
    effect = contract("ki,jk->ij", outer_root, whiten)
    counted = jnp.concatenate([scores[0], present[:, None]], 1)
    totals = engine.add_rows(counted, terms.outer, len(scores[1]))
    counts, identity = totals[:, -1], jnp.eye(len(effect), dtype=jnp.float32)
    axes = _axes(effect, counts.sum() / (counts > 0).sum(dtype=jnp.float32), identity, engine)
    effect = contract("ik,kj->ij", axes, effect)
    precision = contract("ik,jk->ij", axes, axes)[None]
    precision += counts[:, None, None] * contract("ik,jk->ij", effect, effect)[None]
    gradient = contract("ik,gk->gi", effect, totals[:, :-1]) - contract(
        "ik,gk->gi", axes, scores[1]
    )
    noise = stream.normal((gradient.size,)).reshape(gradient.shape)
    steps = jnp.where(counts[:, None] > 0, _gibbs_scan(precision, gradient, noise), 0)
    gained = contract("gi,ij->gj", steps, contract("ik,jk->ij", axes, outer_root))
    return present[:, None] * engine.take_rows(gained, terms.outer), gained


def of_falling_levels(
    levels: Float[Array, " group"],
    present: Float[Array, " group"],
    scores: Curves,
    mean: Float[Array, " rank"],
    whiten: Float[Array, "rank rank"],
) -> tuple[Float[Array, ""], Quadratic]:
    """The groups' log prior, if they lose these levels each time that a forest's level is added.

    Also gives what their mean loses, which comes first.
    """
    common, of_level = levels.sum() / (present.sum() + 1), whiten[:, 0]
    apart, is_level = present * (levels - common), jnp.float32([1, 0])
    slope = (of_level * (contract("g,gk->k", apart, scores) + common * times(whiten, mean))).sum()
    curvature = (of_level**2).sum() * ((apart**2).sum() + common**2)
    return common, Quadratic(slope * is_level, curvature * jnp.diag(is_level))


def _axes(
    effect: Array, n_groups: Array, prior: Array, engine: Engine
) -> Float[Array, "size size"]:
    """Directions that a typical trade's posterior leaves uncorrelated. Any would be exact."""
    return engine.inverse_root(prior + n_groups * contract("ik,jk->ij", effect, effect))[0]


def _gibbs_scan(
    precision: Float[Array, "item size size"],
    gradient: Float[Array, "item size"],
    noise: Float[Array, "item size"],
) -> Float[Array, "item size"]:
    """A step along each axis in turn. Unlike a joint draw, that needs no factor for each item."""
    steps: list[Array] = []
    for i in range(gradient.shape[1]):
        left = gradient[:, i] - sum(precision[:, i, k] * step for k, step in enumerate(steps))
        steps.append((left + noise[:, i] * jnp.sqrt(precision[:, i, i])) / precision[:, i, i])
    return jnp.stack(steps, 1)

"""The warm start of He and Hahn (2023): each tree is grown afresh from its root.

A leaf takes a rule, or none, in proportion to the prior and the evidence. The result is only where
warm-up starts, so the evidence may be rough: it uses the smoothest coefficients, a few columns and
a grid of cuts, and takes a leaf's Gram matrix to be its share of the whole.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from tsbart_jax._engines.cells import Cells, Index
from tsbart_jax._mcmc.forest import Forest, slots_in_use
from tsbart_jax._mcmc.leaves import Precisions, contract, times, transpose_times
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.rules import TreePrior
from tsbart_jax._model.trees import Rule, Trees, count, move_cells

N_COEFFICIENTS = 7  # with the weight they fill a vector, whose scatter is four times as fast
N_COLUMNS, N_BUCKETS, N_LEVELS = 6, 64, 5
LEAST_SHARE = 1e-4  # of a leaf's weight, for each child: far above the sums' rounding error


class Scorer(NamedTuple):
    """Coordinates in which the root's posterior precision is the identity."""

    basis: Float[Array, "#block #strip coefficient"]
    prior_share: Float[Array, " coefficient"]  # of that precision
    weight: Values  # which sums to 1

    @staticmethod
    def of(cells: Cells, weight: Values, precisions: Precisions) -> "Scorer":
        """For these weights."""
        everywhere = jnp.zeros(cells.bins.shape[1:], jnp.uint8), jnp.zeros(1, jnp.int32)
        gram = cells.across_shards(cells.grams(weight)(*everywhere))
        whiten = cells.factor(gram, precisions)[0][0, :N_COEFFICIENTS]
        whiten = jnp.pad(whiten, ((0, N_COEFFICIENTS - len(whiten)), (0, 0)))
        basis = precisions.noise * contract("kr,brv->bvk", whiten, cells.basis)
        share = (whiten**2 * precisions.prior).sum(1)
        return Scorer(basis, jnp.where(share > 0, share, 1), weight / cells.total(weight))

    def features(self, residual: Values, n_blocks: int) -> Float[Array, "item feature"]:
        """The weight and the whitened residual, of each cell or each profile of a panel."""
        each = jnp.concatenate([self.weight[..., None], residual[..., None] * self.basis], -1)
        return (each.sum(0) if n_blocks < len(each) else each).reshape(-1, each.shape[-1])

    def evidence(self, sums: Float[Array, "*leaf feature"]) -> Float[Array, "*leaf"]:
        """The log evidence of leaves with these sums of the features."""
        precision = self.prior_share + jnp.maximum(sums[..., :1], 0) * (1 - self.prior_share)
        return (sums[..., 1:] ** 2 / precision - jnp.log(precision / self.prior_share)).sum(-1) / 2


def grow_forest(
    stream: Stream,
    forest: Forest,
    cells: Cells,
    prior: TreePrior,
    weight: Values,
    residual: Values,
    precisions: Precisions,
) -> tuple[Forest, Values]:
    """Replace a forest of zeros. Gives the weighted residual that is left.

    Each tree is shown one more equal part of the residual. Shown all of it, the first trees take
    leaves far larger than the prior's, and the chain keeps them.
    """
    n_trees, n_slots, rank = forest.leaves.shape
    scorer, grams = Scorer.of(cells, weight, precisions), cells.first_grams(weight, n_slots)

    def one_tree(
        number: Array, carry: tuple[Forest, Values, Array]
    ) -> tuple[Forest, Values, Array]:
        (forest, seen, uses), of_tree = carry, stream.branch(number)
        seen += residual / n_trees
        features = scorer.features(seen, cells.bins.shape[1])
        tree, index = _grow_tree(of_tree.branch(0), cells, prior, scorer, features, uses, n_slots)
        n_used = slots_in_use(tree)
        gram = cells.across_shards(grams(index, n_used))
        whiten = cells.factor(gram, precisions)[0]
        z = times(whiten, precisions.noise * cells.leaf_sums(seen, index, n_slots, n_used))
        leaves = transpose_times(whiten, z + of_tree.branch(1).normal((n_slots, rank)))
        leaves = jnp.where(tree.used[:, None], leaves, 0)
        new = jax.tree.leaves((tree, leaves, gram, index))
        old, structure = jax.tree.flatten(forest)
        rows = (
            a.at[number].set(b, mode="promise_in_bounds") for a, b in zip(old, new, strict=True)
        )
        forest = jax.tree.unflatten(structure, rows)
        uses = uses.at[tree.rule.column].add((tree.split > 0).astype(jnp.float32))
        return forest, cells.subtract(seen, weight, leaves, index, n_used), uses

    usable = (jnp.arange(len(cells.bins)) < prior.n_usable).astype(jnp.float32)
    start = forest, jnp.zeros_like(residual), usable
    return lax.fori_loop(jnp.int32(0), jnp.int32(n_trees), one_tree, start)[:2]


def _grow_tree(
    stream: Stream,
    cells: Cells,
    prior: TreePrior,
    scorer: Scorer,
    features: Float[Array, "item feature"],
    uses: Float[Array, " column"],
    n_slots: int,
) -> tuple[Trees, Index]:
    """A level at a time. Columns are tried in proportion to their `uses` so far."""
    n_columns = min(N_COLUMNS, len(uses))

    def one_level(carry: tuple[Array, Trees, Index, Array]) -> tuple[Array, Trees, Index, Array]:
        level, tree, index, _ = carry
        of_level = stream.branch(level)
        columns = lax.top_k(jnp.log(uses) + _gumbel(of_level.branch(0), uses.shape), n_columns)[1]
        rules, gains = lax.map(
            lambda each: _candidates(cells, prior, scorer, features, index, n_slots, *each),
            (columns, of_level.branch(1).uniform((n_columns,))),
        )
        gains = gains.swapaxes(0, 1).reshape(n_slots, -1)
        n_rules = jnp.maximum(count(gains > -jnp.inf), 1).astype(jnp.float32)
        chance = jax.vmap(prior.split_probability, (0, None))(
            tree.leaf | ~tree.used, prior.n_usable
        )
        gains += _gumbel(of_level.branch(2), gains.shape)
        odds = gains.max(1) + jnp.log(chance / (1 - chance) / n_rules)
        odds = jnp.where(tree.used, odds - _gumbel(of_level.branch(3), (n_slots,)), -jnp.inf)
        rules = jax.tree.map(lambda field: field.ravel()[gains.argmax(1)], rules)
        order, n_used = jnp.argsort(-odds).astype(jnp.int32), count(tree.used)
        n_splits = jnp.minimum(count(odds > 0), n_slots - n_used)

        def split(k: Array, carry: tuple[Trees, Index]) -> tuple[Trees, Index]:
            rule = jax.tree.map(lambda field: field[order[k]], rules)
            index = move_cells(carry[1], order[k], n_used + k, rule.holds(cells.bins))
            return carry[0].grow(order[k], n_used + k, rule), index

        tree, index = lax.fori_loop(jnp.int32(0), n_splits, split, (tree, index))
        return level + 1, tree, index, n_splits

    root = Trees.roots((n_slots,)), jnp.zeros(cells.bins.shape[1:], jnp.uint8)
    return lax.while_loop(
        lambda carry: (carry[0] < N_LEVELS) & (carry[3] > 0),
        one_level,
        (jnp.int32(0), *root, jnp.int32(1)),
    )[1:3]


def _candidates(
    cells: Cells,
    prior: TreePrior,
    scorer: Scorer,
    features: Float[Array, "item feature"],
    index: Index,
    n_slots: int,
    column: Int[Array, ""],
    uniform: Float[Array, ""],
) -> tuple[Rule, Float[Array, "slot bucket"]]:
    """A column's rules, and their gains in each leaf: minus infinity unless both sides have data.

    Bucket 0 is outside every rule. It has the missing values, or the levels that are not tried.
    The uniform shifts the grid of cuts, or picks the run of levels.
    """
    n_codes, categorical = prior.n_codes[column], prior.categorical[column]
    width = jnp.where(categorical, 1, jnp.maximum(-(-n_codes // (N_BUCKETS - 2)), 1))
    n_shifts = jnp.where(categorical, jnp.maximum(n_codes - N_BUCKETS + 2, 1), width)
    shift = (uniform * n_shifts.astype(jnp.float32)).astype(jnp.int32)
    shift = jnp.where(categorical, -shift, shift)
    buckets = jnp.arange(N_BUCKETS, dtype=jnp.int32)
    high = buckets * width - shift
    rules = Rule(jnp.full(N_BUCKETS, column), jnp.where(categorical, high, 1), high)

    codes = cells.bins[column].ravel().astype(jnp.int32)
    # Integer division is not vectorised.
    bucket = jnp.ceil(((codes + shift).astype(jnp.float32) - 0.5) / width).astype(jnp.int32)
    bucket = jnp.where((codes > 0) & (bucket > 0) & (bucket < N_BUCKETS), bucket, 0)
    sums = cells.add_rows(features, bucket * n_slots + index.ravel(), N_BUCKETS * n_slots)
    sums = cells.across_shards(sums).reshape(N_BUCKETS, n_slots, -1)

    below = (buckets[None] > 0) & (buckets[None] <= buckets[:, None])
    holds = below & (~categorical | (buckets[None] == buckets[:, None]))
    inside, whole = contract("jb,bsf->jsf", holds.astype(jnp.float32), sums), sums.sum(0)
    gains = scorer.evidence(inside) + scorer.evidence(whole - inside) - scorer.evidence(whole)
    beyond = (whole - inside - jnp.where(categorical, 0, sums[0]))[..., 0]
    divides = jnp.minimum(inside[..., 0], beyond) > LEAST_SHARE * whole[:, 0]
    return rules, jnp.where(divides & (column < prior.n_usable), gains, -jnp.inf).T


def _gumbel(stream: Stream, shape: tuple[int, ...]) -> Float[Array, "..."]:
    return -jnp.log(-jnp.log(stream.uniform(shape)))

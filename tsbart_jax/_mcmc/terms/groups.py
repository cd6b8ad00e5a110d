"""Random effects: one smooth curve for each group. In survival, a frailty.

The curves vary about a mean, which has the prior of one more group (hierarchical centring: Gelfand,
Sahu and Carlin, 1995). So the uncertainty in the groups' average is part of the population's curve,
and is sampled without the baseline having to move.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._mcmc import scale
from tsbart_jax._mcmc.cells import Cells
from tsbart_jax._mcmc.forest import slots_in_use
from tsbart_jax._mcmc.indexing import add_rows, take_rows
from tsbart_jax._mcmc.leaves import Precisions, factor, times, transpose_times
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._mcmc.terms.base import Conditional, Report, Sampler, Streams
from tsbart_jax._mcmc.terms.forest import ForestState

MOST_TRADED = 64  # trees in one sweep

GroupState = dict[str, Array]  # "curves" (group, rank), their "mean", "scale" (2) and "gram"


class GroupSampler(Sampler):
    """The groups are padded, and only those `present` count."""

    cells: Cells
    group: Int[Any, "#block cell"]
    present: Float[Any, " group"]
    level_share: Float[Any, ""]
    # For trades: cells that are (coefficient, group), which columns no group varies in, and what
    # multiplies each forest in each group.
    panel: Cells
    constant: Bool[Any, " column"]
    multipliers: dict[str, Any]

    def init(self) -> GroupState:
        """All at zero."""
        shape = len(self.present), self.cells.basis.shape[1]
        curves, gram = jnp.zeros(shape, jnp.float32), jnp.zeros((*shape, shape[1]), jnp.float32)
        return {
            "curves": curves,
            "mean": curves[0],
            "scale": jnp.full(2, 0.5, jnp.float32),
            "gram": gram,
        }

    def value(self, state: GroupState) -> Values:
        """Each cell's group's curve."""
        return self._gather(state["curves"], self.cells.basis)

    def update(
        self, streams: Streams, state: GroupState, given: Conditional
    ) -> tuple[GroupState, Values, Report]:
        """The groups are independent given the rest, so each passes any correction by itself."""
        stream, curves, present = next(streams), state["curves"], self.present[:, None]
        spread = scale.by_coefficient(state["scale"], curves.shape[1])
        whiten = factor(
            state["gram"], Precisions(1 / spread**2, 1 / given.sigma**2), self.cells.accelerator
        )[0]
        pull = self._sums(given.residual, self.cells.basis) / given.sigma**2
        z = times(whiten, pull - (curves - state["mean"][None]) / spread[None] ** 2)
        step = present * transpose_times(
            whiten, z + stream.branch(0).normal((curves.size,)).reshape(z.shape)
        )
        if given.correction is not None:
            moved = given.residual - given.weight * self._gather(step, self.cells.basis)
            by_cell = given.correction.errors(moved) - given.correction.errors(given.residual)
            change = self._sums(by_cell, jnp.ones((1, 1, 1), jnp.float32))
            step *= given.correction.accepts(change, stream.branch(1).uniform(change.shape))
        curves, n = curves + step, self.present.sum() + 1
        mean = curves.sum(0) / n + spread * stream.branch(2).normal(spread.shape) / jnp.sqrt(n)
        residual = given.residual - given.weight * self._gather(step, self.cells.basis)
        return state | {"curves": curves, "mean": mean}, residual, {}

    def interweave(
        self, streams: Streams, state: GroupState, given: Conditional, value: Values
    ) -> tuple[GroupState, Values]:
        """Draw the level's scale and the shape's."""
        uniforms, one = next(streams).uniform((2, 6)), jnp.float32(1)
        curves, basis = state["curves"], self.cells.basis
        parts = [
            self._gather(curves[:, some], basis[:, some]) for some in (slice(1), slice(1, None))
        ]
        parts = [jnp.where(given.weight > 0, part, 0) for part in parts]
        ratios = scale.rescale_level_and_shape(
            uniforms[:, :4], state["scale"], one, parts, given, self.cells, self.cells.accelerator
        )
        each = scale.by_coefficient(ratios, curves.shape[1])
        curves, mean = curves * each[None], state["mean"] * each
        squares = (self.present[:, None] * (curves - mean[None]) ** 2).sum(0) + mean**2
        scales = scale.level_and_shape_given_squares(
            uniforms[:, 4:], ratios * state["scale"], one, self.present.sum() + 1, squares
        )
        value = ratios[0] * parts[0] + ratios[1] * parts[1]
        return state | {"curves": curves, "mean": mean, "scale": scales}, value

    @property
    def partners(self) -> list[str]:
        """The forests on the same basis."""
        return sorted(self.multipliers)

    def trade(
        self, stream: Stream, state: GroupState, partner: str, theirs: ForestState
    ) -> tuple[GroupState, ForestState]:
        """Add a curve to a leaf and take it from the leaf's groups, by a Gibbs step on the priors.

        No cell's fit changes, provided that the tree's rules keep every group whole.
        """
        forest, multiplier, panel = theirs.forest, self.multipliers[partner], self.panel
        (n_trees, n_slots, _), rank = forest.leaves.shape, len(panel.basis) - 1
        n_traded = min(n_trees, MOST_TRADED)
        first = (stream.branch(0).uniform(()) * n_trees).astype(jnp.int32)
        numbers = lax.rem(first + jnp.arange(n_traded, dtype=jnp.int32), jnp.int32(n_trees))
        of_group = 1 / scale.by_coefficient(state["scale"], rank)[None] ** 2

        def one_tree(sums: Values, tree: tuple[Any, ...]) -> tuple[Values, Array]:
            trees, leaves, of_leaf, noise = tree
            index, n_used = trees.route(panel.bins), slots_in_use(trees)
            totals = panel.leaf_sums(sums, index, n_slots, n_used)
            precision = of_leaf + of_group * totals[:, -1:]
            gradient = of_group * totals[:, :-1] - of_leaf * leaves
            step = (gradient + noise * jnp.sqrt(precision)) / precision
            whole = (self.constant[trees.rule.column] | (trees.split == 0)).all()
            step = jnp.where(whole & trees.used[:, None], step, 0)
            padded = jnp.pad(step, ((0, 0), (0, 1)))
            return panel.subtract(sums, weight, padded, index, n_used), step

        # The last row counts the groups; the others hold each one's departure from the mean.
        weight = jnp.broadcast_to(multiplier**2, panel.shape)
        start = jnp.concatenate(
            [multiplier[None] * (state["curves"] - state["mean"][None]).T[:rank], weight[:1]]
        )
        trees, leaves = jax.tree.map(
            lambda a: a[numbers], (forest.trees, forest.leaves[..., :rank])
        )
        noise = stream.branch(1).normal((leaves.size,)).reshape(leaves.shape)
        sums, steps = lax.scan(
            one_tree, start, (trees, leaves, theirs.precisions[numbers, None, :rank], noise)
        )
        change = ((sums - start)[:rank] / jnp.where(multiplier == 0, 1, multiplier)[None]).T
        forest = replace(forest, leaves=forest.leaves.at[numbers, :, :rank].set(leaves + steps))
        curves = state["curves"].at[:, :rank].add(change)
        return state | {"curves": curves}, replace(theirs, forest=forest)

    def record(self, state: GroupState) -> Any:
        """All but the cache."""
        return {name: state[name] for name in ("curves", "mean", "scale")}

    def report(self, state: GroupState) -> Report:
        """The standard deviation between groups."""
        return {"scale": scale.overall(state["scale"], self.level_share)}

    def reweigh(self, state: GroupState, weight: Values) -> GroupState:
        """The Gram matrices, a row at a time to bound the memory."""
        basis = self.cells.basis
        rows = lax.map(lambda column: self._sums(weight * column, basis), basis.swapaxes(0, 1))
        return state | {"gram": rows.swapaxes(0, 1)}

    def _gather(
        self, curves: Float[Array, "group rank"], basis: Float[Array, "#block rank #cell"]
    ) -> Values:
        by_cell = take_rows(curves, self.group, self.cells.hardware)
        return jnp.broadcast_to((by_cell * basis.swapaxes(1, 2)).sum(2), self.cells.shape)

    def _sums(
        self, values: Values, basis: Float[Array, "#block rank #cell"]
    ) -> Float[Array, "group rank"]:
        terms = values[..., None] * basis.swapaxes(1, 2)
        terms = terms.sum(0, keepdims=True) if len(self.group) == 1 else terms
        sums = add_rows(terms, self.group, len(self.present), self.cells.hardware)
        return self.cells.across_shards(sums)

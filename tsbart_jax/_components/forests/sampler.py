"""A sum of trees whose leaves are curves."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from tsbart_jax._components.forests import sparsity, tree_scales
from tsbart_jax._components.forests.from_root import grow_forest
from tsbart_jax._components.forests.offsets import Offsets
from tsbart_jax._components.forests.schedule import MOVES, Schedule, Stage
from tsbart_jax._engines.cells import Cells
from tsbart_jax._mcmc import scale
from tsbart_jax._mcmc.forest import Forest
from tsbart_jax._mcmc.leaves import Precisions
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import TO_TUNE, Conditional, Report, Sampler, Streams
from tsbart_jax._mcmc.shards import Values, optional
from tsbart_jax._model.prior import WIDEST_TREE
from tsbart_jax._model.rules import TreePrior
from tsbart_jax._model.trees import Trees
from tsbart_jax._stored import stored

# Each update of eta multiplies the fit, and its rounding error with it. The log of the product is a
# random walk, whose steps are large only in a small forest: that has its fit recomputed each sweep.
FEW_TREES = 50
WEIGH_EVERY = 3  # sweeps, in which few of the splits change

Parts = Float[Array, "2 block cell"]  # the level's values and the shape's
Ratios = Float[Array, "2"]  # by which those are multiplied


class Helper(NamedTuple):
    """Another term, which takes up what it can of the change when the forest is rescaled."""

    # Of the parts: what it cannot take up, its log prior if it takes up the rest, and how it would.
    take_up: Callable[[Parts], tuple[Parts, scale.Quadratic, Any]]
    follow: Callable[[Ratios, Any], Any]  # from the ratios and that "how", to its new arrays
    arrays: Any  # as they are now


@stored("forest state", "forest scale columns tree_scales")
class ForestState(eqx.Module):
    """On the standardised scale."""

    forest: Forest
    scale: Float[Any, "*part"]  # abs(eta), or that of the level and that of the shape
    columns: dict[str, Any] | None = None  # their weights, if those are learned
    tree_scales: Float[Any, "tree rank"] | None = None  # which multiply `scale`, if trees adapt

    @property
    def precisions(self) -> Float[Array, "tree rank"]:
        """Of the leaves' coefficients, under the prior."""
        n_trees, _, rank = self.forest.leaves.shape
        eta = jnp.broadcast_to(scale.by_coefficient(self.scale, rank), (n_trees, rank))
        return n_trees / (eta if self.tree_scales is None else eta * self.tree_scales) ** 2

    def rescaled(self, ratios: Float[Array, "2"]) -> "ForestState":
        """With the level and the shape, and their etas, multiplied by these."""
        leaves = scale.by_coefficient(ratios, self.forest.leaves.shape[-1]) * self.forest.leaves
        return replace(self, forest=replace(self.forest, leaves=leaves), scale=ratios * self.scale)


class ForestSampler(Sampler[ForestState]):
    """Moves the trees as `schedule` says, and then draws eta."""

    cells: Cells
    tree_prior: TreePrior
    tau0: Float[Any, ""]
    n_trees: int = eqx.field(static=True)
    max_leaves: int = eqx.field(static=True)
    learn_scale: bool = eqx.field(static=True)
    moves: str = eqx.field(static=True)
    level_share: Float[Any, ""] | None = None  # of the kernel, if the level has its own eta
    sparse: bool = eqx.field(static=True, default=False)
    # Where each run of coefficients starts that has a scale of its own in every tree.
    bands: tuple[int, ...] = eqx.field(static=True, default=())
    starts_grown: bool = eqx.field(static=True, default=True)  # if there is a warm start
    widest: float = eqx.field(static=True, default=WIDEST_TREE)  # of the trees' scales
    most_shape: float = eqx.field(static=True, default=1.0)  # its eta, over the level's

    @property
    def carries_value(self) -> bool:
        """With two etas, each rescaling starts from fresh sums. One eta must take small steps.

        A minor forest's eta does not: it often falls almost to zero, and rises again.
        """
        return self.level_share is not None or (self.n_trees >= FEW_TREES and self.starts_grown)

    @property
    def has_two_scales(self) -> bool:
        """Whether the level and the shape each have an eta that is learned."""
        return self.learn_scale and self.level_share is not None

    @property
    def _bounds(self) -> Float[np.ndarray, "2"]:
        """Divided by these, the two etas have the prior of `scale`, whose ratio is below 1."""
        return np.array([1, self.most_shape], np.float32)

    def init(self) -> ForestState:
        """Every tree is a lone root whose curve is zero."""
        shape, rank = (self.n_trees, self.max_leaves), self.cells.basis.shape[1]
        leaves, gram = (jnp.zeros((*shape, *[rank] * n), jnp.float32) for n in (1, 2))
        index = jnp.zeros((self.n_trees, *self.cells.bins.shape[1:]), jnp.uint8)
        return ForestState(
            Forest(Trees.roots(shape), leaves, gram, self.cells.slot_cache(index)),
            jnp.full(() if self.level_share is None else 2, self.tau0),
            sparsity.start(len(self.tree_prior.n_codes)) if self.sparse else None,
            jnp.ones((self.n_trees, rank), jnp.float32) if self.bands else None,
        )

    def value(self, state: ForestState) -> Values:
        """The sum of the trees."""
        return self.cells.value(state.forest)

    def update(
        self, streams: Streams, state: ForestState, given: Conditional
    ) -> tuple[ForestState, Values, Report]:
        """Reports the shares of the trees that `moves` changed, and that passed any correction."""
        prior = replace(self.tree_prior, weights=state.columns and state.columns["weights"])
        schedule = Schedule(self.cells, prior, given, state.precisions, min(self.bands, default=0))
        # Unless the trees have scales of their own, no tree is heavier than another.
        stages = [Stage.SLIDE_SOME, *MOVES[self.moves], *[Stage.REVISIT] * bool(self.bands)]
        forest, residual, shares = schedule.run(next(streams), stages, state.forest)
        report = {"acceptance": shares[0], "block_acceptance": shares[1]}
        if given.correction is not None:
            used = self.cells.n_tested_blocks(self.n_trees)
            report[TO_TUNE] = given.correction.as_planned(report["block_acceptance"], used)
        columns = state.columns
        if columns is not None:
            stream = next(streams)
            columns = stream.now_and_then(
                WEIGH_EVERY, lambda old: sparsity.update(stream, old, prior, forest.trees), columns
            )
        return replace(state, forest=forest, columns=columns), residual, report

    def warm_start(
        self, stream: Stream, state: ForestState, given: Conditional
    ) -> tuple[ForestState, Values]:
        """Grow each tree from its root. The trees' scales are all still 1."""
        if not self.starts_grown:
            return state, given.residual
        data = self.cells, self.tree_prior, given.weight, given.residual
        forest = replace(state.forest, index=state.forest.cell_slots)
        precisions = Precisions(state.precisions[0], 1 / given.sigma**2)
        forest, residual = grow_forest(stream, forest, *data, precisions)
        forest = replace(forest, index=self.cells.slot_cache(forest.index))
        return replace(state, forest=forest), residual

    def interweave(
        self, streams: Streams, state: ForestState, given: Conditional, value: Values
    ) -> tuple[ForestState, Values]:
        """Draw eta with the leaves and the fit following it, and then with them held."""
        if self.has_two_scales:
            state, value, _ = self.rescale_both(next(streams), state, given, value)
        elif self.learn_scale:
            state, value = self._rescale_one(next(streams), state, given, value)
        return self.draw_scales(streams, state), value

    def draw_scales(self, streams: Streams, state: ForestState) -> ForestState:
        """Eta, the trees' offsets and the trees' scales. None of these changes the fit."""
        stream, forest = next(streams), state.forest
        if twin := self.cells.twin("forest_scales"):
            prior = self.tau0, float(self.most_shape), float(self.widest), self.learn_scale
            form = self.level_share is not None, len(self.bands), self.bands
            leaves, eta, of_trees = twin(
                [stream, prior, form, forest.trees], [forest.leaves, state.scale, state.tree_scales]
            )
            return ForestState(replace(forest, leaves=leaves), eta, state.columns, of_trees)
        if self.learn_scale:
            state = replace(state, scale=self._eta_given_leaves(stream.branch(0), state))
            shifts = Offsets.of(forest).shifts(stream.branch(1), state.precisions)
            leaves = jnp.where(forest.trees.used[..., None], forest.leaves + shifts[:, None], 0)
            state = replace(state, forest=replace(forest, leaves=leaves))
        if state.tree_scales is None:
            return state
        squares = (state.forest.leaves**2).sum(1) * replace(state, tree_scales=None).precisions
        n_leaves = state.forest.trees.used.sum(1, dtype=jnp.float32)
        new = tree_scales.update(
            stream.branch(2), state.tree_scales, self.bands, self.widest, squares, n_leaves
        )
        state = replace(state, tree_scales=new)
        return self._trade_scales(stream.branch(3), state) if self.learn_scale else state

    def _trade_scales(self, stream: Stream, state: ForestState) -> ForestState:
        """Multiply eta by what the trees' scales are divided by, which changes no leaf's prior."""
        assert state.tree_scales is not None
        with_level, log_scales = self.bands[0] == 0, jnp.log(state.scale)
        if self.level_share is None:
            if not with_level:  # the one eta is also the level's, which no tree could make up for
                return state
            prior, x, moving = scale.half_cauchy, log_scales - jnp.log(self.tau0), jnp.float32(1)
        elif with_level:
            prior, x, moving = scale.spiked, log_scales[0] - jnp.log(self.tau0), jnp.ones(2, "f4")
        else:
            prior, x, moving = (
                scale.ratio_prior,
                log_scales[1] - log_scales[0] - math.log(self.most_shape),
                jnp.arange(2, dtype="f4"),
            )
        shift, new = tree_scales.trade(stream, state.tree_scales, self.bands, self.widest, prior, x)
        return replace(state, scale=state.scale * jnp.exp(moving * shift), tree_scales=new)

    def _rescale_one(
        self, stream: Stream, state: ForestState, given: Conditional, value: Values
    ) -> tuple[ForestState, Values]:
        ratio = scale.rescale_half_cauchy(
            stream.uniform((3,)), state.scale, self.tau0, value, given, self.cells
        )
        forest = replace(state.forest, leaves=ratio * state.forest.leaves)
        return replace(state, forest=forest, scale=jnp.abs(ratio) * state.scale), ratio * value

    def rescale_both(
        self,
        stream: Stream,
        state: ForestState,
        given: Conditional,
        value: Values,
        helper: Helper | None = None,
    ) -> tuple[ForestState, Values, Any]:
        """Multiply the level and the shape. Gives the state, its value, and the helper's arrays."""

        def draw(_: Any) -> tuple[Ratios, Values, Any]:
            seen, apart = given.weight > 0, self.cells.level_and_shape(state.forest, given.weight)
            parts = jnp.stack([jnp.where(seen, part, 0) for part in apart])
            afresh = given.residual + given.weight * (value - parts[0] - parts[1])
            left, further, how = helper.take_up(parts) if helper else (parts, None, None)
            settings = given._replace(residual=afresh), self.cells, self.cells.unrolls, further
            ratios = scale.rescale_level_and_shape(
                stream.uniform((3, 4)), state.scale / self._bounds, self.tau0, left, *settings
            )
            new = ratios[0] * parts[0] + ratios[1] * parts[1]
            return ratios, new, helper and helper.follow(ratios, how)

        unchanged = jnp.ones(2, jnp.float32), value, helper and helper.arrays
        ratios, value, theirs = stream.now_and_then(self.cells.rescales_every, draw, unchanged)
        return state.rescaled(ratios), value, theirs

    def _eta_given_leaves(self, stream: Stream, state: ForestState) -> Float[Array, "*part"]:
        """With the trees' offsets integrated out, so they must be drawn next."""
        bounds = self._bounds if self.has_two_scales else np.float32(1)
        unscaled = replace(state, scale=bounds * jnp.ones_like(state.scale))
        n, squares = Offsets.of(state.forest).squares(unscaled.precisions)
        uniforms, now = stream.uniform((2, 2)), state.scale / bounds
        if self.has_two_scales:
            return bounds * scale.level_and_shape_given_squares(
                uniforms, now, self.tau0, n, squares
            )
        return scale.given_squares(uniforms[0], now, self.tau0, n * len(squares), squares.sum())

    def record(self, state: ForestState) -> Any:
        """The trees, their leaves, and each tree's prior sd for its last coefficient."""
        return state.forest.trees, state.forest.leaves, lax.rsqrt(state.precisions[:, -1])

    def report(self, state: ForestState) -> Report:
        """The forest's prior sd, and the leaves per tree."""
        names = ["scale", "n_leaves", "level_scale", "shape_scale"]
        names = names[:2] if self.level_share is None else names
        if twin := self.cells.twin("forest_report"):
            read = [self.cells.basis, optional(self.level_share), state.forest.trees]
            read += [state.tree_scales is not None, state.scale, state.tree_scales]
            (figures,) = twin(read, [], [(4,)])
            return {name: figures[place] for place, name in enumerate(names)}
        n_leaves = state.forest.trees.used.sum(dtype=jnp.float32) / self.n_trees
        scales = state.scale
        if state.tree_scales is not None:
            squares = (state.tree_scales**2).mean(0)
            if self.level_share is None:
                squares = (squares * (self.cells.basis**2).mean((0, 2))).sum()
            scales *= jnp.sqrt(squares[:2] if squares.ndim else squares)
        figures = [scale.overall(scales, self.level_share), n_leaves, *scales.ravel()]
        return dict(zip(names, figures, strict=False))

    def reweigh(self, state: ForestState, weight: Values) -> ForestState:
        """The Gram matrices."""
        gram = self.cells.forest_grams(state.forest, weight)
        return replace(state, forest=replace(state.forest, gram=gram))

    def drop_caches(self, state: ForestState) -> ForestState:
        """Without the cells' slots."""
        return eqx.tree_at(lambda whole: whole.forest.index, state, None)

    def rebuild_caches(self, state: ForestState) -> ForestState:
        """Route the cells through the trees."""
        index = self.cells.route(state.forest.trees)
        return replace(state, forest=replace(state.forest, index=index))

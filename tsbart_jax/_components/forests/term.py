"""The sum of trees."""

import math
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import PyTree

from tsbart_jax import _invariants as invariants
from tsbart_jax._components.forests.prior_draws import draw_forests
from tsbart_jax._components.forests.sampler import ForestSampler, ForestState
from tsbart_jax._components.forests.schedule import MOVES
from tsbart_jax._model.basis import Basis
from tsbart_jax._model.draws import Arrays
from tsbart_jax._model.forests import Forests
from tsbart_jax._model.prior import (
    WIDEST_TREE,
    band_members,
    draw_scales,
    draw_tree_scales,
    draw_weights,
)
from tsbart_jax._model.rules import TreePrior
from tsbart_jax._model.trees import MAX_DEPTH
from tsbart_jax._planning.term import Term
from tsbart_jax._posterior.regions import RegionSum
from tsbart_jax._posterior.surface import Varying
from tsbart_jax._running.chunk import CAPACITY
from tsbart_jax._running.job import Site
from tsbart_jax._stored import stored

MAIN, ROUGH = "forest", "rough"  # the names of the terms
LEAVES_PER_TREE = 3
MEMBERS = "n_leaves", "leaf", "rule", "coefficients"  # the file's names for the fields of Forests


@stored(
    "forest term",
    "basis width tree_prior tau0 n_trees max_leaves learn_scale moves sparse bands minor widest "
    "most_shape",
)
@dataclass(frozen=True)
class ForestTerm(Term):
    """The sampler's basis is padded to `width`, to share a program with neighbouring kappas."""

    basis: Basis
    width: int
    tree_prior: TreePrior
    tau0: float
    n_trees: int
    max_leaves: int
    learn_scale: bool
    moves: str
    sparse: bool = False
    bands: tuple[int, ...] = ()  # the first coefficient of each that has a scale in every tree
    minor: bool = False  # a small one, with one scale for the level and shape, and no warm start
    widest: float = WIDEST_TREE  # where the prior of the trees' scales is cut off
    most_shape: float = 1.0  # the largest ratio of the shape's scale to the level's

    @property
    def level_share(self) -> float | None:
        """Of the kernel's variance, if the level has a scale of its own."""
        return None if self.minor else self.basis.level_share

    def sampler(self, site: Site) -> ForestSampler:
        """With the coefficients that some knot sees."""
        phi = self.basis(site.knots)[:, : self.basis.n_sampled]
        return ForestSampler(
            cells=site.cells(np.pad(phi, ((0, 0), (0, self.width - phi.shape[1])))),
            tree_prior=self.tree_prior,
            tau0=np.float32(self.tau0),
            n_trees=self.n_trees,
            max_leaves=self.max_leaves,
            learn_scale=self.learn_scale,
            moves=self.moves,
            sparse=self.sparse,
            level_share=self.level_share and np.float32(self.level_share),
            bands=tuple(start for start in self.bands if start < self.width),
            starts_grown=not self.minor,
            widest=self.widest,
            most_shape=self.most_shape,
        )

    def keep(self, records: PyTree, first: int, seed: list[int]) -> Arrays:
        """Drop the padding, and draw from the prior the coefficients that no knot sees."""
        trees, leaves, spreads = records
        forests = Forests.pack(trees, leaves[..., : self.basis.n_sampled])
        if n_unseen := self.basis.rank - self.basis.n_sampled:
            unseen = [
                np.random.default_rng([*seed, first + i + 1]).standard_normal(
                    (n, n_unseen), np.float32
                )
                * np.repeat(spreads[i], forests.n_leaves[i])[:, None]
                for i, n in enumerate(forests.n_leaves.sum(1))
            ]
            forests = forests._replace(
                coefficients=np.c_[forests.coefficients, np.concatenate(unseen)]
            )
        return _named(forests)

    def first(self, arrays: Arrays, n_draws: int) -> Arrays:
        """Draws differ in their numbers of leaves."""
        return _named(forests_in(arrays).between(0, n_draws))

    def taken(self, arrays: Arrays, numbers: np.ndarray) -> Arrays:
        """Draws differ in their numbers of leaves, so no plain index will do."""
        return _named(forests_in(arrays).taken(numbers))

    def predictor(self, chains: list[Arrays], n_draws: int) -> Varying:
        """As sums over regions."""
        return RegionSum.of(self.basis, list(map(forests_in, chains)))

    def from_prior(self, rng: np.random.Generator, n_draws: int) -> Arrays:
        """Each with an eta of its own."""
        if self.level_share is not None:
            ratio = draw_scales(rng, n_draws) * [1, self.most_shape]
        else:
            ratio = (
                np.abs(rng.standard_cauchy((n_draws, 1)))
                if self.learn_scale
                else np.ones((n_draws, 1))
            )
        scale = self.tau0 * ratio[:, None, -np.arange(self.basis.rank).clip(0, 1)]
        if bands := [start for start in self.bands if start < self.width]:
            members = band_members(bands, self.basis.rank)
            scale = scale * draw_tree_scales(rng, (n_draws, self.n_trees), members, self.widest)
        weights = draw_weights(rng, n_draws, len(self.tree_prior.n_codes)) if self.sparse else None
        return _named(
            draw_forests(
                rng, replace(self.tree_prior, weights=weights), scale, self.n_trees, self.max_leaves
            )
        )

    def check_stored(self) -> None:
        """The kernel checks again whatever it indexes by, but cannot name the file."""
        prior = self.tree_prior
        n_columns, flags = len(prior.n_codes), (prior.has_missing, prior.categorical)
        in_range = 0 <= prior.n_usable <= n_columns and 0 <= prior.max_depth <= MAX_DEPTH
        if not in_range or prior.n_codes.dtype != np.int32 or {*map(len, flags)} != {n_columns}:
            raise ValueError("the prior of the trees is out of range")
        invariants.positive(tau0=self.tau0, n_trees=self.n_trees, max_leaves=self.max_leaves)
        invariants.positive(most_shape=self.most_shape)
        invariants.require(1 < self.widest <= WIDEST_TREE, "the trees' scales have no range")

    def check_draws(self, kept: Arrays, n_draws: int) -> None:
        """Each draw has all its trees, and each tree is whole."""
        forests = forests_in(kept)
        invariants.shaped((n_draws, self.n_trees), n_leaves=forests.n_leaves)
        forests.check_shapes(self.basis.rank)
        forests.check_trees(self.tree_prior.n_codes)

    def check_state(self, state: ForestState) -> None:
        """The arrays have the sizes of the settings, and each tree is whole."""
        forest, shape = state.forest, (self.n_trees, self.max_leaves, self.width)
        found = [(a.shape, a.dtype) for a in jax.tree.leaves((forest, state.scale))]
        wanted = [(shape[:2], "i4")] * 4 + [(shape, "f4"), ((*shape, self.width), "f4")]
        wanted.append(((2,) if self.level_share else (), "f4"))
        by_tree = state.tree_scales is None or state.tree_scales.shape == shape[::2]
        if found != wanted or not by_tree or (forest.trees.leaf < 0).any():
            raise ValueError("the state of a forest does not fit its settings")
        Forests.pack(forest.trees, forest.leaves).check_trees(self.tree_prior.n_codes)

    def lane_needs(self, site: Site) -> dict[str, float]:
        """The host also holds copies. A device may hold the slots before and after each move."""
        copies, shard = site.engine.draw_copies, site.shard
        per_slot = 40.0 * self.width**2 + copies * (CAPACITY + 1) * (4 * self.width + 16)
        per_strip = 4.0 * (self.width**2 + 16 * self.width + 3 * self.max_leaves)
        slot_copies = site.engine.slot_copies + 2 * (self.moves == "all")
        # A panel's blocks share their slots.
        slots = 1.05 * slot_copies * self.n_trees * shard.bins[0].size
        return {
            "n_trees, or the number of distinct rows": slots + per_strip * shard.knot.size,
            "kappa, n_trees or max_leaves": self.n_trees * (self.max_leaves + 1) * per_slot,
        }

    def tpu_padding(self) -> float:
        """Each move holds the leaves' Gram matrices, and their factors."""
        tiles = math.ceil(self.width / 8) * math.ceil(self.width / 128)
        return 2.0 * len(MOVES[self.moves]) * self.n_trees * (self.max_leaves + 1) * 4096 * tiles

    def draw_needs(self, n_draws: int) -> dict[str, float]:
        """Twice over, while they are joined."""
        per_tree = 2.0 * LEAVES_PER_TREE * (4 * self.basis.rank + 16)
        return {"n_draws, n_chains, n_trees or kappa": n_draws * (self.n_trees * per_tree + 1000)}


def forests_in(arrays: Arrays) -> Forests:
    """From what a forest keeps."""
    return Forests(*(arrays[name] for name in MEMBERS))


def padded_ranks(ranks: list[int]) -> list[int]:
    """Group ranks so that few programs are compiled and no lane pays for much more than its own."""
    tops: list[int] = []
    for rank in sorted(ranks, reverse=True):
        if not tops or tops[-1] > max(1.6 * rank, rank + 2):
            tops.append(rank)
    return [min(top for top in tops if top >= rank) for rank in ranks]


def _named(forests: Forests) -> Arrays:
    return dict(zip(MEMBERS, forests, strict=True))

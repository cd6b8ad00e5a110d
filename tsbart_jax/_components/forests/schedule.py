"""Which moves a sweep makes on which trees.

Some trees' cuts slide, every tree is visited by grow or prune, and then the heaviest trees are
visited again. Those carry most of the fit, so the chain moves only as fast as they do.
"""

import enum
import itertools
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from tsbart_jax._components.forests.change_swap import change_or_swap
from tsbart_jax._components.forests.grow_prune import grow_or_prune
from tsbart_jax._components.forests.offsets import Offsets
from tsbart_jax._components.forests.slide import can_slide, slide
from tsbart_jax._engines.cells import Cells, Move
from tsbart_jax._mcmc.forest import Forest
from tsbart_jax._mcmc.leaves import Precisions
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional
from tsbart_jax._mcmc.shards import Twin, Values, optional
from tsbart_jax._model.rules import TreePrior


class Stage(enum.IntEnum):
    """The parts of a forest's update. Each has the branch of the stream that has its number."""

    SLIDE_SOME, GROW_OR_PRUNE, CHANGE_OR_SWAP, REVISIT = range(4)


MOVES = {"grow_prune": [Stage.GROW_OR_PRUNE], "all": [Stage.GROW_OR_PRUNE, Stage.CHANGE_OR_SWAP]}
MOST_HEAVY, HEAVY_SHARE = 12, 4  # trees that are visited again: so many, or one in so many
# Over-relaxation is best at (1 - s) / (1 + s), where s is a coefficient's sd given the other trees
# over its sd without them. Trees overlap in many ways at once, so a smaller s does better still.
SD_FACTOR, MOST_RELAXATION = 0.2, 0.9
# Where a tree's data outweigh its prior this much, float32 could make an over-relaxed step diverge.
MOST_INFORMATION = 2.0**14
# Under the surrogate, how many times as many trees as usual share a test of their slides.
SLID_PER_TEST = 4.0

Progress = tuple[Forest, Values]  # and the residual


def information(forest: Forest, precisions: Precisions) -> Float[Array, "tree rank"]:
    """The precision that all the data give a coefficient, over that of its prior in each tree.

    Any one tree's leaves hold all the cells, so no rule and no leaf's value can change it.
    """
    return precisions.noise * jnp.diagonal(forest.gram[0].sum(0))[None] / precisions.prior


def heaviest(forest: Forest, precisions: Precisions, first: int) -> Int[Array, " heavy"]:
    """The trees with the most information, in the coefficients from `first` on."""
    scores = information(forest, precisions)[:, first:].max(1)
    return lax.top_k(scores, min(-(-len(scores) // HEAVY_SHARE), MOST_HEAVY))[1]


def step_sizes(forest: Forest) -> Float[Array, " tree"]:
    """The variance of each tree's leaves. A slide changes no leaf, so it may be chosen by this."""
    offsets = Offsets.of(forest)
    squares = (offsets.departures**2).sum(1) / offsets.n_leaves
    return (squares * jnp.diagonal(forest.gram[0].sum(0))[None]).sum(1)


def relaxed(forest: Forest, precisions: Precisions) -> Precisions:
    """With each coefficient over-relaxed by as much as the other trees hold it back.

    Where its prior outweighs the data, more would only preserve its size, and slow the scales.
    """
    held = information(forest, precisions)
    free = SD_FACTOR * lax.rsqrt(1 + held)
    relaxation = jnp.minimum((1 - free) / (1 + free), MOST_RELAXATION)
    relaxation = jnp.where(held.max(1, keepdims=True) < MOST_INFORMATION, relaxation, 0)
    return precisions._replace(relaxation=relaxation)


@dataclass(frozen=True)
class Schedule:
    """All that stays fixed while one forest's trees are updated."""

    cells: Cells
    prior: TreePrior
    given: Conditional
    of_leaves: Float[Array, "tree rank"]  # their prior precisions
    first_scaled: int  # the first coefficient for which each tree has a scale of its own

    def run(
        self, stream: Stream, stages: list[Stage], forest: Forest
    ) -> tuple[Forest, Values, Float[Array, "2"]]:
        """Gives the forest, the residual, and two shares of the proposals that `MOVES` lists.

        The first is of those that changed a tree, and the second of those that passed a correction.
        """
        twin = self.cells.twin("move_trees", self.given)
        precisions = relaxed(forest, Precisions(self.of_leaves, 1 / self.given.sigma**2))
        progress, shares = (forest, self.given.residual), list[Array]()
        for fused, some in itertools.groupby(stages, lambda each: each != Stage.CHANGE_OR_SWAP):
            if twin and fused:
                forest, residual, of_twin = self._by_twin(twin, stream, list(some), progress)
                progress, shares = (forest, residual), [*shares, of_twin]
                continue
            for stage in some:
                its = stream.branch(int(stage))
                if stage == Stage.SLIDE_SOME:
                    progress = self._slide_some(its, precisions, progress)
                elif stage == Stage.REVISIT:
                    progress = self._revisit(its, precisions, progress)
                else:
                    move = grow_or_prune if stage == Stage.GROW_OR_PRUNE else change_or_swap
                    given = self.given._replace(residual=progress[1])
                    forest, residual, *flags = self.cells.run_move(
                        move, its.branches(), progress[0], self.prior, given, precisions
                    )
                    progress = forest, residual
                    shares.append(jnp.stack(flags).mean(1, dtype=jnp.float32))
        n_counted = max(sum(stage in MOVES["all"] for stage in stages), 1)
        return *progress, sum(shares, jnp.zeros(2, jnp.float32)) / n_counted

    def _by_twin(
        self, twin: Twin, stream: Stream, stages: list[Stage], progress: Progress
    ) -> list[Any]:
        cells, prior = self.cells, self.prior
        of_rules = prior.n_codes, prior.has_missing, prior.categorical, prior.n_usable
        of_trees = prior.max_depth, prior.base, prior.power, optional(prior.weights)
        plan = np.array(stages, np.int32), self.first_scaled, cells.slides_every, cells.n_revisits
        read = [stream, plan, cells.bins, of_rules, of_trees]
        return twin([*read, self.of_leaves, cells.basis, self.given], progress, [(2,)])

    def _slide_some(self, stream: Stream, precisions: Precisions, progress: Progress) -> Progress:
        """As many trees as the engine can afford, with a preference for those with large steps."""
        forest = progress[0]
        steps = jnp.where(can_slide(self.prior, forest.trees, self.cells.size).any(1), 1, 0)
        steps *= step_sizes(forest)
        # The first to ring, of clocks with these rates, are a sample in proportion to them.
        rings = steps / -jnp.log(stream.branch(0).uniform(steps.shape))
        numbers = lax.top_k(rings, -(-len(steps) // self.cells.slides_every))[1]
        return self._on_some(numbers, slide, stream.branch(1), precisions, progress)

    def _revisit(self, stream: Stream, precisions: Precisions, progress: Progress) -> Progress:
        """The heavy trees. They are chosen by their scales, which no visit changes."""
        numbers = heaviest(progress[0], precisions, self.first_scaled)
        if self.given.correction is not None or self.cells.n_revisits == 1:
            # Each pass then has a high fixed cost, and `_slide_some` already favours these trees.
            return self._on_some(numbers, grow_or_prune, stream, precisions, progress)

        def one_round(number: Array, progress: Progress) -> Progress:
            streams = stream.branch(number).branches()
            for move in slide, grow_or_prune:
                progress = self._on_some(numbers, move, next(streams), precisions, progress)
            return progress

        n_rounds = jnp.int32(self.cells.n_revisits)
        return lax.fori_loop(jnp.int32(0), n_rounds, one_round, progress)

    def _on_some(
        self,
        numbers: Int[Array, " some"],
        move: Move,
        stream: Stream,
        precisions: Precisions,
        progress: Progress,
    ) -> Progress:
        """Under a correction, the blocks are sized as in a whole pass."""
        forest, given = progress[0], self.given._replace(residual=progress[1])
        if (correction := given.correction) is not None:
            share = len(numbers) / len(forest.leaves) / (SLID_PER_TEST if move is slide else 1)
            n_blocks = jnp.ceil(share * correction.n_blocks.astype(jnp.float32)).astype(jnp.int32)
            given = given._replace(correction=correction._replace(n_blocks=n_blocks))
        return self.cells.run_on_some(
            numbers, move, stream.branches(), forest, self.prior, given, precisions
        )

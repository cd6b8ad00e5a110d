"""Which moves a sweep makes on which trees.

Some trees' cuts slide, every tree is visited by grow or prune, and then the heaviest trees are
visited again. Those carry most of the fit, so the chain moves only as fast as they do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from tsbart_jax._components.forests.change_swap import change_or_swap
from tsbart_jax._components.forests.grow_prune import grow_or_prune
from tsbart_jax._components.forests.slide import slide
from tsbart_jax._engines.cells import Cells, Move
from tsbart_jax._mcmc.forest import Forest, Passed
from tsbart_jax._mcmc.leaves import Precisions
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional, Streams
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.rules import TreePrior

SLIDE, GROW_OR_PRUNE = Move("slide", slide), Move("grow_or_prune", grow_or_prune)
MOVES = {
    "grow_prune": (GROW_OR_PRUNE,),
    "all": (GROW_OR_PRUNE, Move("change_or_swap", change_or_swap)),
}
MOST_HEAVY, HEAVY_SHARE = 12, 4  # trees that are visited again: so many, or one in so many
RELAXATION = 0.8
# Where a tree's data outweigh its prior this much, float32 could make an over-relaxed step diverge.
MOST_RELAXED = 2.0**14
# Under the surrogate, how many times as many trees as usual share a test.
SLID_PER_TEST, HEAVY_PER_TEST = 4.0, 0.5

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


@dataclass(frozen=True)
class Schedule:
    """All that stays fixed while one forest's trees are updated."""

    cells: Cells
    prior: TreePrior
    given: Conditional
    precisions: Precisions

    def relaxed(self, forest: Forest) -> "Schedule":
        """With the leaves over-relaxed wherever that is safe."""
        safe = information(forest, self.precisions).max(1) < MOST_RELAXED
        relaxation = jnp.where(safe, jnp.float32(RELAXATION), 0)
        return replace(self, precisions=self.precisions._replace(relaxation=relaxation))

    def run(self, move: Move, streams: Streams, progress: Progress) -> Passed:
        """One move on every tree."""
        given = self.given._replace(residual=progress[1])
        return self.cells.run_move(move, streams, progress[0], self.prior, given, self.precisions)

    def slide_some(self, stream: Stream, progress: Progress) -> Progress:
        """As many trees as the engine can afford, which successive sweeps take in turn."""
        n_trees, every = len(progress[0].leaves), self.cells.slides_every
        if every == 1:
            tested = self._tested_by(SLID_PER_TEST)
            return tested.run(SLIDE, stream.branches(), progress)[:2]
        n_slid = -(-n_trees // every)
        first = lax.rem(stream.sweep, jnp.asarray(every, stream.sweep.dtype)) * n_slid
        numbers = (first + jnp.arange(n_slid, dtype=jnp.int32)) % n_trees
        return self._on_some(numbers, [SLIDE], 1, SLID_PER_TEST, stream, progress)

    def revisit(self, stream: Stream, first_scaled: int, progress: Progress) -> Progress:
        """The heavy trees. They are chosen by their scales, which no visit changes."""
        numbers = heaviest(progress[0], self.precisions, first_scaled)
        moves, n_rounds = [SLIDE, GROW_OR_PRUNE], self.cells.n_revisits
        return self._on_some(numbers, moves, n_rounds, HEAVY_PER_TEST, stream, progress)

    def _on_some(
        self,
        numbers: Int[Array, " some"],
        moves: Sequence[Move],
        n_rounds: int,
        per_test: float,
        stream: Stream,
        progress: Progress,
    ) -> Progress:
        """Rounds of moves on these trees, as a small forest of their own."""

        def take(arrays: Any) -> Any:
            return jax.tree.map(lambda a: a[numbers] if a.ndim else a, arrays)

        forest, residual = progress
        tested = self._tested_by(per_test * len(forest.leaves) / len(numbers))
        tested = replace(tested, precisions=take(self.precisions))

        def one_round(number: Array | int, progress: Progress) -> Progress:
            streams = stream.branch(number).branches()
            for move in moves:
                progress = tested.run(move, streams, progress)[:2]
            return progress

        start = take(forest), residual
        if n_rounds > 1:
            some, residual = lax.fori_loop(jnp.int32(0), jnp.int32(n_rounds), one_round, start)
        else:
            some, residual = one_round(0, start)
        put = jax.tree.map(lambda a, b: a.at[numbers].set(b, unique_indices=True), forest, some)
        return put, residual

    def _tested_by(self, fewer: float) -> "Schedule":
        """With so many times fewer blocks under any correction."""
        if (correction := self.given.correction) is None:
            return self
        n_blocks = jnp.ceil(correction.n_blocks.astype(jnp.float32) / fewer).astype(jnp.int32)
        given = self.given._replace(correction=correction._replace(n_blocks=n_blocks))
        return replace(self, given=given)

"""A batch of chains as plain host data: what is scheduled, checkpointed and saved."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from tsbart_jax._mcmc.cells import Cells
from tsbart_jax._mcmc.change_swap import change_or_swap
from tsbart_jax._mcmc.grow_prune import grow_or_prune
from tsbart_jax._mcmc.likelihoods.base import Likelihood
from tsbart_jax._mcmc.state import Model
from tsbart_jax._model.basis import Basis
from tsbart_jax._model.draws import Draws
from tsbart_jax._model.rules import TreePrior

MOVES = {"grow_prune": (grow_or_prune,), "all": (grow_or_prune, change_or_swap)}
REFRESH_EVERY = 250


@dataclass(frozen=True)
class Shard:
    """One device's share of the cells. Usually there is just one."""

    bins: np.ndarray
    knot: Int[np.ndarray, "block #strip"]
    stack: int
    likelihood: Likelihood
    probes: Int[np.ndarray, " probe"]  # cells whose fit is traced, to judge convergence

    @property
    def n_cells(self) -> int:
        """Padding included."""
        return max(len(self.knot), self.bins.shape[1]) * self.bins.shape[2]


@dataclass(frozen=True)
class Problem:
    """All that the lanes share."""

    shards: list[Shard]
    knots: Float[np.ndarray, " knot"]
    tree_prior: TreePrior
    tau0: float
    n_trees: int
    max_leaves: int
    learn_scale: bool
    moves: str

    def model(
        self,
        basis: Basis,
        rank: int | None = None,
        shard: int = 0,
        matmul: bool = False,
        axis_name: str | None = None,
    ) -> Model:
        """The sampler's input, with the basis padded to `rank` by columns of zeros."""
        part = self.shards[shard]
        phi = np.zeros((len(self.knots), rank or basis.n_sampled), np.float32)
        phi[:, : basis.n_sampled] = basis(self.knots)[:, : basis.n_sampled]
        return Model(
            cells=Cells(part.bins, phi[part.knot].swapaxes(1, 2), part.stack, matmul, axis_name),
            likelihood=part.likelihood,
            tree_prior=self.tree_prior,
            tau0=np.float32(self.tau0),
            n_trees=self.n_trees,
            max_leaves=self.max_leaves,
            learn_scale=self.learn_scale,
            moves=MOVES[self.moves],
        )


@dataclass(frozen=True)
class Chain:
    """A chain after `sweep` sweeps. It has one state per shard, without the cells' slots."""

    sweep: int = 0
    states: list[Any] = field(default_factory=list)
    draws: list[Draws] = field(default_factory=list)

    @property
    def n_draws(self) -> int:
        """How many have been kept."""
        return sum(map(len, self.draws))


@dataclass
class Candidate:
    """The chains of one kappa. `number` is its place in the grid, and goes into their keys."""

    number: int
    kappa: float
    basis: Basis
    rank: int  # padded, to share a compiled program with its neighbours
    chains: list[Chain]

    @property
    def n_draws(self) -> int:
        """The draws that every chain has."""
        return min(chain.n_draws for chain in self.chains)

    def draws(self) -> list[Draws]:
        """That many from each chain."""
        return [Draws.join(chain.draws).between(0, self.n_draws) for chain in self.chains]


@dataclass
class Job:
    """A lane is one chain of one candidate."""

    problem: Problem
    candidates: list[Candidate]
    seed: int
    n_warmup: int
    n_draws: int
    thin: int
    compile_seconds: float = 0.0
    sample_seconds: float = 0.0

    @property
    def n_sweeps(self) -> int:
        """Of a finished chain."""
        return self.n_warmup + self.n_draws * self.thin

    @property
    def complete(self) -> bool:
        """Whether every lane has all its draws."""
        return all(candidate.n_draws >= self.n_draws for candidate in self.candidates)

    def lane_seed(self, candidate: Candidate, chain: int) -> np.ndarray:
        """The data of the lane's random key."""
        return np.random.SeedSequence([self.seed, candidate.number, chain]).generate_state(2)

    def adaptations(self) -> list[int]:
        """The sweeps after which the likelihood tunes itself."""
        return self.problem.shards[0].likelihood.pauses(self.n_warmup)

    def next_pause(self, sweep: int) -> int:
        """Where a chunk must end. These depend on no clock, so chunking changes no result."""
        later = [pause for pause in self.adaptations() if pause > sweep]
        return min([*later, (sweep // REFRESH_EVERY + 1) * REFRESH_EVERY, self.n_sweeps])


def padded_ranks(ranks: list[int]) -> list[int]:
    """Group ranks so that few programs are compiled and no lane pays for much more than its own."""
    tops: list[int] = []
    for rank in sorted(ranks, reverse=True):
        if not tops or tops[-1] > max(1.6 * rank, rank + 2):
            tops.append(rank)
    return [min(top for top in tops if top >= rank) for rank in ranks]

"""A batch of chains as plain host data: what is scheduled, checkpointed and saved."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from tsbart_jax import _invariants as invariants
from tsbart_jax._engines.cells import Cells, Engine
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._mcmc.sampler import Sampler
from tsbart_jax._mcmc.shards import Strips
from tsbart_jax._mcmc.sweep import Model
from tsbart_jax._model.draws import Arrays, Draws
from tsbart_jax._stored import stored

REFRESH_EVERY = 250


@stored("shard", "bins knot stack likelihood probes marks")
@dataclass(frozen=True)
class Shard:
    """One device's share of the cells. Usually there is just one."""

    bins: np.ndarray
    knot: Int[np.ndarray, "block #strip"]
    stack: int
    likelihood: Any
    probes: Int[np.ndarray, " probe"]  # cells whose fit is traced, to judge convergence
    marks: Arrays = field(default_factory=dict)  # laid out as the bins, but never split on

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of an array that has a value for each cell."""
        return max(len(self.knot), self.bins.shape[1]), self.bins.shape[2]

    @property
    def cell_knots(self) -> Int[np.ndarray, " cell"]:
        """Each cell's knot."""
        return np.tile(self.knot, (1, self.n_cells // self.knot.size)).ravel()

    @property
    def n_cells(self) -> int:
        """Padding included."""
        return self.shape[0] * self.shape[1]

    def check_stored(self) -> None:
        """The codes are whole numbers, and the likelihood's data are numbers."""
        invariants.require(self.bins.dtype.kind == "u", "the cells' codes are not whole numbers")
        invariants.not_negative(knot=self.knot, probes=self.probes)
        for array in jax.tree.leaves(self.likelihood):
            invariants.require(not np.isnan(array).any(), "the likelihood's data have a NaN")


class Site(NamedTuple):
    """A shard, and how its device works."""

    shard: Shard
    knots: Float[np.ndarray, " knot"]
    engine: Engine = Cpu
    axis_name: str | None = None
    n_warmup: int = 0  # sweeps that are sure to be discarded

    @property
    def strips(self) -> Strips:
        """The cells, for what depends on t alone."""
        return Strips(self.shard.shape, self.shard.knot.shape[1], axis_name=self.axis_name)

    def along(self, values: Float[np.ndarray, "knot rank"]) -> Float[np.ndarray, "rank strip"]:
        """Functions given at the knots, for each of the `strips`."""
        return np.ascontiguousarray(values.astype(np.float32)[self.shard.knot.ravel()].T)

    def cells(self, phi: Float[np.ndarray, "knot rank"]) -> Cells:
        """The cells, with a basis given at the knots."""
        basis = phi.astype(np.float32)[self.shard.knot].swapaxes(1, 2)
        return self.engine(self.shard.bins, basis, self.shard.stack, axis_name=self.axis_name)


class Runnable(Protocol):
    """What running asks of a term. `_planning.term.Term` says what each method means."""

    def sampler(self, site: Site) -> Sampler | None: ...
    def keep(self, records: PyTree, first: int, seed: list[int]) -> Arrays: ...
    def first(self, arrays: Arrays, n_draws: int) -> Arrays: ...
    def lane_needs(self, site: Site) -> dict[str, float]: ...
    def tpu_padding(self) -> float: ...


@stored("problem", "shards knots")
@dataclass(frozen=True)
class Problem:
    """The data of one likelihood, which its lanes share."""

    shards: list[Shard]
    knots: Float[np.ndarray, " knot"]

    def model(
        self,
        terms: dict[str, Runnable],
        shard: int = 0,
        engine: Engine = Cpu,
        axis_name: str | None = None,
        n_warmup: int = 0,
    ) -> Model:
        """The sampler's input."""
        site = Site(self.shards[shard], self.knots, engine, axis_name, n_warmup)
        samplers = {name: term.sampler(site) for name, term in terms.items()}
        sampled = {name: sampler for name, sampler in samplers.items() if sampler is not None}
        shards = engine.plain_shards(axis_name=axis_name)
        return Model(site.shard.likelihood, sampled, site.shard.shape, shards)

    def lane_needs(
        self, terms: dict[str, Runnable], engine: Engine = Cpu
    ) -> list[dict[str, float]]:
        """The bytes that one running lane takes on one device."""
        site = Site(self.shards[0], self.knots, engine)
        of_cells = engine.bytes_per_cell * site.shard.n_cells
        return [
            {"the size of grid, or the number of distinct rows": of_cells},
            *(term.lane_needs(site) for term in terms.values()),
        ]

    def check_stored(self) -> None:
        """Each cell is at one of the knots."""
        invariants.finite(knots=self.knots)
        for shard in self.shards:
            invariants.require((shard.knot < len(self.knots)).all(), "a cell is at no knot")


@stored("chain", "sweep states draws")
@dataclass(frozen=True)
class Chain:
    """A chain after `sweep` sweeps. It has one state per shard, without its largest caches."""

    sweep: int = 0
    states: list[Any] = field(default_factory=list)
    draws: list[Draws] = field(default_factory=list)

    @property
    def n_draws(self) -> int:
        """How many have been kept."""
        return sum(map(len, self.draws))


@stored("candidate", "number kappa terms chains part", part="problem")
@dataclass
class Candidate:
    """The chains of one kappa on one problem. `number` is kappa's place in the grid."""

    number: int
    kappa: float
    terms: dict[str, Any]
    chains: list[Chain]
    problem: int = 0  # its place among the job's

    @property
    def n_draws(self) -> int:
        """The draws that every chain has."""
        return min(chain.n_draws for chain in self.chains)

    def draws(self, n: int) -> list[Draws]:
        """The first `n` of each chain."""
        return [
            Draws(
                {name: values[:n] for name, values in draws.trace.items()},
                {name: self.terms[name].first(arrays, n) for name, arrays in draws.terms.items()},
            )
            for draws in (Draws.join(chain.draws) for chain in self.chains)
        ]

    def check_stored(self) -> None:
        """Each term's states and draws are of the sizes that the term gives them."""
        invariants.positive(kappa=self.kappa)
        for chain in self.chains:
            for name, term in self.terms.items():
                for carry in chain.states:
                    if name in carry.state.terms:
                        term.check_state(carry.state.terms[name])
                for draws in chain.draws:
                    term.check_draws(draws.terms.get(name, {}), len(draws))


@stored(
    "job", "problems candidates seed n_warmup n_draws thin compile_seconds sample_seconds grown"
)
@dataclass
class Job:
    """A lane is one chain of one candidate. The problems are independent of one another."""

    problems: list[Problem]
    candidates: list[Candidate]
    seed: int
    n_warmup: int
    n_draws: int
    thin: int
    compile_seconds: float = 0.0
    sample_seconds: float = 0.0
    grown: bool = False  # whether warm-up starts from trees that are grown from their roots

    @property
    def n_sweeps(self) -> int:
        """Of a finished chain."""
        return self.n_warmup + self.n_draws * self.thin

    @property
    def complete(self) -> bool:
        """Whether every lane has all its draws."""
        return all(candidate.n_draws >= self.n_draws for candidate in self.candidates)

    def lane_seed(self, candidate: Candidate, chain: int) -> list[int]:
        """What all the lane's random numbers follow from."""
        return [self.seed, candidate.number, chain + (candidate.problem << 24)]

    def adaptations(self) -> list[int]:
        """The sweeps after which the likelihood tunes itself."""
        return self.problems[0].shards[0].likelihood.pauses(self.n_warmup)

    def upkeep_at(self, sweep: int) -> float | None:
        """The argument of `chunk.upkeep`, if that is due after this many sweeps."""
        if sweep in self.adaptations():
            return sweep / self.n_warmup
        return 1.0 if sweep and sweep % REFRESH_EVERY == 0 else None

    def needs_upkeep(self) -> bool:
        """Whether it is ever due."""
        return any(
            self.upkeep_at(sweep) is not None for sweep in {0, self.next_pause(0)} - {self.n_sweeps}
        )

    def next_pause(self, sweep: int) -> int:
        """Where a chunk must end. These depend on no clock, so chunking changes no result."""
        later = [pause for pause in self.adaptations() if pause > sweep]
        return min([*later, (sweep // REFRESH_EVERY + 1) * REFRESH_EVERY, self.n_sweeps])

    def check_stored(self) -> None:
        """Each candidate has a problem, whose cells fit its chains' states."""
        invariants.positive(n_draws=self.n_draws, thin=self.thin)
        invariants.not_negative(n_warmup=self.n_warmup)
        for candidate in self.candidates:
            invariants.require(0 <= candidate.problem < len(self.problems), "a part is missing")
            shards = self.problems[candidate.problem].shards
            for chain in candidate.chains:
                for shard, carry in zip(shards, chain.states, strict=False):
                    by_cell = [carry.state.working.weight, *carry.state.values.values()]
                    agree = {array.shape for array in by_cell} == {shard.shape}
                    invariants.require(agree, "the cells do not fit the state of a chain")

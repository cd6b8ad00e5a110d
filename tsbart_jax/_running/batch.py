"""Lanes that advance in one call: their arrays on the devices, and their draws off them."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from tsbart_jax._model.draws import Draws
from tsbart_jax._running import chunk
from tsbart_jax._running.job import Candidate, Chain, Job
from tsbart_jax._running.placement import Placement

CHUNK_SECONDS = 0.5
LOCKSTEP_SWEEPS = 10  # hosts must agree on a chunk's length, so theirs cannot follow a clock


class Batch:
    """The lanes must have the same shapes, and be at the same sweep."""

    def __init__(self, job: Job, lanes: list[tuple[Candidate, int]], placement: Placement) -> None:
        self.job, self.lanes, self.placement = job, lanes, placement
        self.chains = [candidate.chains[number] for candidate, number in lanes]
        self.compile_seconds = 0.0
        self._problem = job.problems[lanes[0][0].problem]
        self._terms: dict[str, Any] = {}
        self._fixed: Any = None
        self._carry: Any = None
        self._length = 1

    @property
    def sweep(self) -> int:
        """How many sweeps are done."""
        return self.chains[0].sweep

    def advance(self) -> None:
        """Run one chunk, and update `chains`."""
        job, start = self.job, self.sweep
        if self._carry is None:
            self._load()
        if (progress := job.upkeep_at(start)) is not None:
            self._call(chunk.upkeep, np.float32(progress))
        if job.grown and not start:
            self._call(chunk.warm_start)
        length = self._length if self.placement.on_one_host else LOCKSTEP_SWEEPS
        room = max(start, job.n_warmup) + chunk.CAPACITY * job.thin
        stop = min(start + length, job.next_pause(start), room)

        clock = time.perf_counter() - self.compile_seconds
        span = chunk.Span(*np.array([start, stop, job.n_warmup, job.thin], np.int32))
        outputs = self.placement.get(self._call(chunk.advance, span), copy=False)
        seconds = time.perf_counter() - self.compile_seconds - clock
        self._length = math.ceil(CHUNK_SECONDS * (stop - start) / max(seconds, 1e-4))

        states = self.placement.get(storable(self._carry, self._terms))
        n_shards = len(self._problem.shards)
        self.chains = [
            self._extend(i, stop, states[i * n_shards : (i + 1) * n_shards], *outputs[i * n_shards])
            for i in range(len(self.lanes))
        ]
        if stop >= job.n_sweeps:
            self.release()

    def release(self) -> None:
        """Free the devices' memory."""
        self._fixed, self._carry, self._terms = None, None, {}

    def _call(self, function: Any, argument: Any = None) -> Any:
        program, seconds, arguments = self._program(function, argument)
        self.compile_seconds += seconds
        self._carry, output = program(*arguments)
        return output

    def _program(self, function: Any, argument: Any) -> tuple[Any, float, tuple[Any, ...]]:
        arguments = self._fixed, self._carry, self.placement.put_shared(argument)
        shard = self._problem.shards[0]
        size = shard.n_cells, shard.likelihood.is_cheap
        return *self.placement.compiled(function, arguments, *size), arguments

    def _compile_ahead(self) -> None:
        """The programs that the run will need, side by side."""
        job = self.job
        wanted: dict[Any, Any] = {chunk.advance: chunk.Span(*np.zeros(4, np.int32))}
        if job.needs_upkeep():
            wanted[chunk.upkeep] = np.float32(1)
        if job.grown and not self.sweep:
            wanted[chunk.warm_start] = None
        with ThreadPoolExecutor(len(wanted)) as pool:
            programs = pool.map(self._program, wanted, wanted.values())
            self.compile_seconds += max(seconds for _, seconds, _ in programs)

    def _load(self) -> None:
        placement = self.placement
        lanes = [lane for pair in self.lanes for lane in make_lanes(self.job, *pair, placement)]
        self._fixed, self._terms = placement.put_lanes(lanes), lanes[0].model.terms
        if self.sweep:
            self._carry = placement.put([state for chain in self.chains for state in chain.states])
        self._call(chunk.resume if self.sweep else chunk.begin)
        if self.placement.on_one_host:
            self._compile_ahead()

    def _extend(
        self, lane: int, stop: int, states: list[Any], packed: chunk.Kept, failed: Any
    ) -> Chain:
        job, (candidate, number), chain = self.job, self.lanes[lane], self.chains[lane]
        if failed >= 0:
            raise FloatingPointError(
                f"The sampler's state diverged or became non-finite at sweep {int(failed) + 1} of "
                f"chain {number}, kappa={candidate.kappa:g}. Look for extreme values in Prior or "
                "sample_weight, or a response that the covariates fix exactly."
            )
        n_new = max(stop - job.n_warmup, 0) // job.thin - chain.n_draws
        if not n_new:
            return Chain(stop, states, chain.draws)
        trace, records = packed.unpack(n_new)
        seed = job.lane_seed(candidate, number)
        kept = {
            name: candidate.terms[name].keep(record, chain.n_draws, seed)
            for name, record in records.items()
        }
        # A view would keep the whole buffer alive.
        trace, kept = jax.tree.map(lambda a: a if a.base is None else a.copy(), (trace, kept))
        draws = [*chain.draws, Draws(trace, kept)]
        return Chain(stop, states, [Draws.join(draws)] if stop >= job.n_sweeps else draws)


def storable(carry: chunk.Carry, samplers: dict[str, Any]) -> chunk.Carry:
    """Without the caches that are too large to store with a chain."""
    terms = {
        name: sampler.drop_caches(carry.state.terms[name]) for name, sampler in samplers.items()
    }
    return eqx.tree_at(lambda carry: carry.state.terms, carry, terms)


def make_lanes(
    job: Job, candidate: Candidate, number: int, placement: Placement
) -> list[chunk.Lane]:
    """One chain's fixed arrays, for each shard."""
    problem = job.problems[candidate.problem]
    seed = np.random.SeedSequence(job.lane_seed(candidate, number)).generate_state(2)
    return [
        chunk.Lane(
            problem.model(candidate.terms, i, placement.engine, placement.axis_name, job.n_warmup),
            shard.probes,
            seed,
        )
        for i, shard in enumerate(problem.shards)
    ]

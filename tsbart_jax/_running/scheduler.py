"""Worker threads take chunks, while the calling thread shows progress and hears Ctrl-C."""

import contextlib
import itertools
import math
import queue
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from tsbart_jax._memory import host_memory
from tsbart_jax._running.batch import Batch, make_lanes
from tsbart_jax._running.job import Candidate, Job
from tsbart_jax._running.placement import LanesTogether, Placement, RowsApart

USABLE = 0.8  # of a device's memory
TUNING_BUDGET = 2**29  # bytes of finished candidates' draws in memory; the rest wait on disk


def run(
    job: Job, placement: Placement, n_threads: int, progress: bool | str, tick: Callable[[], object]
) -> None:
    """Bring every lane to its last sweep, calling `tick` between chunks.

    Only this thread changes `job`, a whole chain at a time, so the job is valid whenever `tick`
    sees it and after any exception. The chains of a kappa take turns, so they stay level.
    """
    waiting = plan_batches(job, placement)
    n_threads = 1 if isinstance(placement, LanesTogether | RowsApart) else n_threads
    running: dict[Future[None], Batch] = {}
    finished: queue.SimpleQueue[Future[None]] = queue.SimpleQueue()
    batches, start = list(waiting), time.perf_counter()
    pool = ThreadPoolExecutor(n_threads)
    try:
        with _bar(job, progress) as bar:
            while waiting or running:
                waiting.sort(key=lambda batch: (batch.lanes[0][0].number, batch.sweep))
                while waiting and len(running) < n_threads:
                    batch = waiting.pop(0)
                    running[future := pool.submit(batch.advance)] = batch
                    future.add_done_callback(finished.put)
                tick()
                with contextlib.suppress(queue.Empty):
                    future = finished.get(timeout=0.1)
                    batch = running.pop(future)
                    if halves := _halved(batch, future.exception()):
                        waiting, batches = halves + waiting, batches + halves
                        continue
                    future.result()
                    for (candidate, number), chain in zip(batch.lanes, batch.chains, strict=True):
                        bar.update(chain.sweep - candidate.chains[number].sweep)
                        candidate.chains[number] = chain
                    bar.set_description(
                        "Warming up" if batch.sweep < job.n_warmup else "Sampling", False
                    )
                    if batch.sweep < job.n_sweeps:
                        waiting.insert(0, batch)
                    else:
                        batch.chains = []
                        _keep_to_budget(job)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        compiling = sum(batch.compile_seconds for batch in batches) / max(
            min(n_threads, len(batches)), 1
        )
        job.compile_seconds += compiling
        job.sample_seconds += time.perf_counter() - start - compiling


def plan_batches(job: Job, placement: Placement) -> list[Batch]:
    """One lane to a batch on a CPU; on accelerators, as many of one shape as their memory holds."""
    lanes = [
        (candidate, number)
        for candidate in job.candidates
        for number, chain in enumerate(candidate.chains)
        if chain.sweep < job.n_sweeps
    ]
    if not isinstance(placement, LanesTogether):
        return [Batch(job, [lane], placement) for lane in lanes]

    def kind(lane: tuple[Candidate, int]) -> Any:
        shapes = jax.tree.map(np.shape, jax.tree.leaves(make_lanes(job, *lane, placement)))
        return lane[0].chains[lane[1]].sweep, shapes

    batches = []
    kinds = sorted(((kind(lane), i) for i, lane in enumerate(lanes)))
    for _, group in itertools.groupby(kinds, lambda pair: pair[0]):
        alike, n_devices = [lanes[i] for _, i in group], len(placement.devices)
        n_batches = math.ceil(
            len(alike) / (n_devices * lanes_per_device(job, placement, alike[0][0]))
        )
        size = n_devices * math.ceil(len(alike) / n_batches / n_devices)
        batches += [Batch(job, alike[i : i + size], placement) for i in range(0, len(alike), size)]
    return batches


def _halved(batch: Batch, error: BaseException | None) -> list[Batch]:
    """Two batches in place of one that ran out of memory. They go on from its last whole chunk."""
    half = len(batch.lanes) // 2
    if "RESOURCE_EXHAUSTED" not in str(error) or len(batch.lanes) <= len(batch.placement.devices):
        return []
    batch.release()
    assert error is not None
    error.__traceback__ = None  # its frames hold arrays on the device
    return [
        Batch(batch.job, lanes, batch.placement)
        for lanes in (batch.lanes[:half], batch.lanes[half:])
    ]


def lanes_per_device(job: Job, placement: Placement, candidate: Candidate) -> int:
    """How many lanes fit in most of a device's memory, and at least one."""
    stats = placement.devices[0].memory_stats() or {}
    limit = stats.get("bytes_limit", host_memory() / len(placement.devices))
    return max(1, int(USABLE * limit / lane_bytes(job, placement, candidate)))


def lane_bytes(job: Job, placement: Placement, candidate: Candidate) -> float:
    """An estimate of what a running lane takes on one of the devices.

    The compilers' budgets in the tests hold it to between their own figure and twice that.
    """
    problem = job.problems[candidate.problem]
    needs = problem.lane_needs(candidate.terms, placement.engine)
    padding = sum(term.tpu_padding() for term in candidate.terms.values())
    padding += problem.shards[0].likelihood.tpu_padding()
    return sum(sum(part.values()) for part in needs) + placement.engine.pads_to_tiles * padding


def _keep_to_budget(job: Job) -> None:
    """While tuning, move finished chains' draws to disk once they exceed the budget."""
    held = 0
    for candidate in job.candidates if len(job.candidates) > len(job.problems) else ():
        for number, chain in enumerate(candidate.chains):
            size = sum(part.memory for part in chain.draws) * (chain.sweep >= job.n_sweeps)
            if size and held + size > TUNING_BUDGET:
                candidate.chains[number] = replace(chain, draws=[d.spilled() for d in chain.draws])
            else:
                held += size


def _bar(job: Job, progress: bool | str) -> tqdm:
    """A text bar, which needs no notebook widgets and survives in a saved notebook."""
    in_notebook = "ipykernel" in sys.modules
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    sweeps = [min(c.sweep, job.n_sweeps) for candidate in job.candidates for c in candidate.chains]
    return tqdm(
        desc="Compiling",
        total=len(sweeps) * job.n_sweeps,
        initial=sum(sweeps),
        unit=" sweeps",
        file=sys.stdout if in_notebook else sys.stderr,
        mininterval=0.5,
        disable=not (watched if progress == "auto" else progress),
    )

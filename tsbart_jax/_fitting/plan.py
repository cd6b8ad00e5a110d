"""From settings and data to the lanes that will be run."""

import numpy as np

from tsbart_jax._data.outcomes import check_weights
from tsbart_jax._data.rows import Data
from tsbart_jax._fitting import overlap
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._fitting.settings import (
    Settings,
    resolve_seed,
)
from tsbart_jax._fitting.terms import terms_by_kappa
from tsbart_jax._memory import require_memory
from tsbart_jax._running.job import Candidate, Chain, Job, Problem
from tsbart_jax._threads import serial_blas

GROWN_ROWS = 10_000


def plan_fit(settings: Settings, data: Data, side_by_side: bool = False) -> Fit:
    """Read the data, build the terms, check the memory and lay out the lanes.

    Lanes that will run `side_by_side` get the same shapes whatever their kappa.
    """
    with serial_blas():  # the matrices are small
        reading = settings.outcome.read(settings, data)
    rows, peers = reading.rows, data.peers
    total = peers.sum(rows.weight.sum())
    by_kappa = terms_by_kappa(
        settings,
        rows.schema,
        rows.target,
        reading.outcome,
        rows.knots,
        rows.design,
        rows.weight,
        peers,
        side_by_side,
    )
    problems = [Problem(part.shards, rows.knots) for part in reading.parts]
    candidates = [
        Candidate(number, kappa, terms | part.terms, [Chain()] * settings.n_chains, i)
        for number, (kappa, terms) in enumerate(by_kappa.items())
        for i, part in enumerate(reading.parts)
    ]
    seed = peers.gather(resolve_seed(settings.random_state))[0]
    job = Job(
        problems,
        candidates,
        seed,
        int(settings.n_warmup),
        int(settings.n_draws),
        int(settings.thin),
        grown=_starts_grown(settings, problems[0], total),
    )
    check_memory(job)
    facts = {"rows": f"{int(peers.sum(len(rows.weight))):,}"}
    if peers.max((rows.weight != 1).any()):
        facts["total weight"] = f"{total:,.10g}"
    facts |= check_weights(rows.weight, peers)
    return Fit(
        schema=rows.schema,
        target=rows.target,
        outcome=reading.outcome,
        job=job,
        sampler=reading.sampler,
        settings=settings.arguments,
        facts=facts | reading.facts | overlap.facts(rows, reading.outcome.by_period),
        n_hosts=peers.n_hosts,
        tuned=bool(np.iterable(settings.kappa)),
        n_densities=reading.n_densities,
        sample=overlap.sample(rows) if rows.schema.arms else None,
    )


def _starts_grown(settings: Settings, problem: Problem, n_rows: float) -> bool:
    """By default, where it pays. Greedy trees would chase heavy weights and groups' own curves."""
    if settings.init != "auto":
        return settings.init == "grown"
    noise = getattr(problem.shards[0].likelihood, "noise", None)
    plain = noise is not None and noise.heat == 0 and settings.groups is None
    return bool(plain and n_rows >= GROWN_ROWS and settings.n_warmup)


def check_memory(job: Job) -> None:
    """For the chains of the largest kappa, and their draws."""
    last = job.candidates[-1]
    problem, n_chains = job.problems[last.part], len(last.chains) * len(job.problems)
    n_live = n_chains * len(problem.shards)
    lanes = [
        {k: n_live * size for k, size in own.items()} for own in problem.lane_needs(last.terms)
    ]
    require_memory(
        *lanes, *(term.draw_needs(n_chains * job.n_draws) for term in last.terms.values())
    )

"""From settings and data to the lanes that will be run."""

import numpy as np

from tsbart_jax._data import hosts
from tsbart_jax._data.findings import Findings, Flag
from tsbart_jax._data.rows import Data
from tsbart_jax._data.weights import describe_weights
from tsbart_jax._fitting import dependence, overlap
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._fitting.settings import Settings, resolve_seed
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
        reading = settings.outcome.read(settings, data.weighted_as(settings.weight_type))
    rows = reading.rows
    total = hosts.total(rows.weight.sum())
    by_kappa = terms_by_kappa(settings, rows, reading.outcome, side_by_side)
    problems = [Problem(arranged.shards, rows.knots) for arranged in reading.problems]
    candidates = [
        Candidate(number, kappa, terms | arranged.terms, [Chain()] * settings.n_chains, i)
        for number, (kappa, terms) in enumerate(by_kappa.items())
        for i, arranged in enumerate(reading.problems)
    ]
    seed = hosts.gather(resolve_seed(settings.random_state))[0]
    counts = int(settings.n_warmup), int(settings.n_draws), int(settings.thin)
    job = Job(problems, candidates, seed, *counts)
    large = reading.grow_first and total >= GROWN_ROWS and settings.n_warmup > 0
    job.grown = bool(large) if settings.init == "auto" else settings.init == "grown"
    check_memory(job)
    findings = Findings({"rows": f"{int(hosts.total(len(rows.weight))):,}"}, reading.findings.flags)
    describe_weights(rows.weight, rows.precision is not None, settings.weight_type, findings)
    findings.facts |= reading.findings.facts
    rows.check_groups(findings)
    if dependence.check_labels(rows):
        findings.add(Flag.REUSED_LABELS, "groups' labels", "seem to be reused")
    reading.outcome.check_design(rows, findings)
    return Fit(
        schema=rows.schema,
        target=rows.target,
        outcome=reading.outcome,
        job=job,
        sampler=reading.sampler,
        settings=settings.arguments,
        facts=findings.facts,
        flags=findings.flags,
        n_hosts=hosts.count(),
        tuned=bool(np.iterable(settings.kappa)),
        n_densities=reading.n_densities,
        sample=overlap.sample(rows) if rows.schema.arms else None,
    )


def check_memory(job: Job) -> None:
    """For the chains of the largest kappa, and their draws."""
    last = job.candidates[-1]
    problem, n_chains = job.problems[last.problem], len(last.chains) * len(job.problems)
    n_live = n_chains * len(problem.shards)
    lanes = [
        {k: n_live * size for k, size in needs.items()} for needs in problem.lane_needs(last.terms)
    ]
    require_memory(
        *lanes, *(term.draw_needs(n_chains * job.n_draws) for term in last.terms.values())
    )

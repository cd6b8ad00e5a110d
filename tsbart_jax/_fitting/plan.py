"""From settings and data to the lanes that will be run."""

import functools
import platform

import jax
import numpy as np

from tsbart_jax._data import hosts
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.weights import describe_weights
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._memory import require_memory
from tsbart_jax._model.basis import Basis, make_basis
from tsbart_jax._planning.component import Blueprint
from tsbart_jax._planning.outcome import Outcome, arguments_of, outcome_of
from tsbart_jax._planning.settings import Settings, kappa_grid, resolve_kernel, resolve_seed
from tsbart_jax._planning.term import Term
from tsbart_jax._running.job import Candidate, Chain, Job, Problem
from tsbart_jax._threads import serial_blas
from tsbart_jax._version import __version__

GROWN_ROWS = 10_000


def plan_fit(settings: Settings, data: Data, side_by_side: bool = False) -> Fit:
    """Read the data, build the terms, check the memory and lay out the lanes.

    Lanes that will run `side_by_side` get the same shapes whatever their kappa.
    """
    kind = outcome_of(settings)
    if settings.weight_type != "frequency":
        data = data.weighted_as(settings.weight_type, kind.sampled_units(data))
    with serial_blas():  # the matrices are small
        reading = kind.read(settings, data)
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
    reading.outcome.describe(rows, findings)
    return Fit(
        schema=rows.schema,
        target=rows.target,
        outcome=reading.outcome,
        job=job,
        sampler=reading.sampler,
        settings=kind.resolved(arguments_of(settings)),
        facts=findings.facts,
        flags=findings.flags,
        versions={
            "tsbart-jax": __version__,
            "JAX": jax.__version__,
            "Python": platform.python_version(),
        },
        n_hosts=hosts.count(),
        tuned=bool(np.iterable(settings.kappa)),
        n_densities=reading.n_densities,
        sample=next(filter(None, (each.sample(rows) for each in kind.components)), None),
    )


def terms_by_kappa(
    settings: Settings, rows: Rows, outcome: Outcome, side_by_side: bool = False
) -> dict[float, dict[str, Term]]:
    """All but the baseline, which the outcome starts."""
    kernel, total = resolve_kernel(settings, rows.target.units), hosts.total(rows.weight.sum())

    @functools.cache
    def basis(kappa: float, with_level: bool) -> Basis:
        return outcome.leaf_basis(
            make_basis(kernel, kappa, rows.target.axis, rows.knots, with_level)
        )

    by_kappa: dict[float, dict[str, Term]] = {kappa: {} for kappa in kappa_grid(settings)}
    for kappa, terms in by_kappa.items():
        unit, needed = outcome.link.unit, outcome.leaf_basis
        plan = Blueprint(rows, kappa, total, unit, basis, needed, side_by_side)
        for component in outcome.components:
            terms |= component.terms(settings, plan, terms)
        for component in outcome.components:
            terms |= component.last_terms(settings, plan, terms)
    return by_kappa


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

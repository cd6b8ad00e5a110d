"""A fit with fewer draws, or with nothing of its training rows, for a file that others may have."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from tsbart_jax._checks import check_choice, check_integer
from tsbart_jax._components.baseline.fixed import FixedTerm
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._model.draws import Draws
from tsbart_jax._running.job import Candidate, Chain, Problem
from tsbart_jax._stored import KINDS

PRIVATE_FACTS = "far responses", "most responses are", "no noise"  # which quote values
MOST_MEANS = 20  # of a fixed baseline, beyond which each may be that of very few rows


def reduced(fit: Fit, data: bool, n_draws: int | None) -> Fit:
    """A copy that predicts, but cannot go on sampling. With the defaults, the fit itself."""
    check_choice("data", data, [True, False])
    if n_draws is not None:
        check_integer("n_draws, which is for each chain,", n_draws, 1, fit.n_draws)
    if data and n_draws in (None, fit.n_draws):
        return fit
    if not fit.job.complete:
        raise ValueError(
            "The fit was interrupted, and a file with data=False or n_draws could never be "
            "completed. Call sample_more first, or save it whole."
        )
    numbers = np.arange(n_kept := n_draws or fit.n_draws) * fit.n_draws // n_kept
    candidates = [_with_draws(each, fit.n_draws, numbers) for each in fit.candidates]
    job = replace(fit.job, candidates=candidates, n_draws=int(n_kept))
    fit = replace(fit, job=job, fingerprint="", n_sampled=fit.n_sampled or fit.n_draws)
    return fit if data else _without_rows(fit)


def _with_draws(candidate: Candidate, n_draws: int, numbers: np.ndarray) -> Candidate:
    chains = []
    for chain, draws in zip(candidate.chains, candidate.draws(n_draws), strict=True):
        terms = {k: candidate.terms[k].taken(arrays, numbers) for k, arrays in draws.terms.items()}
        trace = {name: values[numbers] for name, values in draws.trace.items()}
        chains.append(Chain(chain.sweep, [], [Draws(trace, terms)]))
    return replace(candidate, chains=chains)


def _without_rows(fit: Fit) -> Fit:
    means = [t for t in fit.candidate.terms.values() if isinstance(t, FixedTerm)]
    are_many = any(len(term.curve.knots) > MOST_MEANS for term in means)
    if are_many and fit.settings.get("baseline") == "mean" and fit.schema.target is not None:
        raise ValueError(
            "With baseline='mean' the model holds the mean response at each value of the "
            "target, which may be one row's own. Fit with baseline='smooth' to share it."
        )
    problems = [Problem([], np.linspace(0, 1, len(each.knots))) for each in fit.job.problems]
    job = replace(fit.job, problems=problems, candidates=list(map(_anonymous, fit.candidates)))
    note = (
        "Checks of the model raised a warning, which is left out here since it may quote the data."
    )
    return replace(
        fit,
        schema=_scrubbed(fit.schema),
        outcome=fit.outcome.without_rows(fit),
        job=job,
        sample=None,
        misfits=[note] * bool(fit.misfits),
        facts={name: text for name, text in fit.facts.items() if name not in PRIVATE_FACTS},
    )


def _anonymous(candidate: Candidate) -> Candidate:
    """The traced fitted values are standardised, which keeps their R-hats and nothing else."""
    probes = np.array([chain.draws[0].trace["probes"] for chain in candidate.chains], float)
    probes = (probes - probes.mean((0, 1))) / np.maximum(probes.std((0, 1)), 1e-30)
    chains = []
    for chain, its_probes in zip(candidate.chains, probes, strict=True):
        (draws,) = chain.draws
        terms = {k: candidate.terms[k].anonymous(arrays) for k, arrays in draws.terms.items()}
        trace = draws.trace | {"probes": its_probes.astype(np.float32)}
        chains.append(replace(chain, draws=[Draws(trace, terms)]))
    return replace(candidate, terms=_scrubbed(candidate.terms), chains=chains)


def _scrubbed(value: Any) -> Any:
    """With every stored record that has a method `without_data` replaced by what that gives."""
    if hasattr(value, "without_data"):
        return value.without_data()
    if type(value) in KINDS:
        return replace(value, **{f.name: _scrubbed(getattr(value, f.name)) for f in fields(value)})
    if isinstance(value, dict):
        return {name: _scrubbed(item) for name, item in value.items()}
    return list(map(_scrubbed, value)) if isinstance(value, list) else value

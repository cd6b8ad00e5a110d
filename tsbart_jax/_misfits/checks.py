"""Which checks each kind of outcome gets, and in which order."""

import numpy as np

from tsbart_jax._components.groups.column import groupings
from tsbart_jax._data.findings import Flag
from tsbart_jax._misfits.mean import biased_curve, missed_mean
from tsbart_jax._misfits.persistence import FEWEST_KNOTS, large_jump, persistent_noise
from tsbart_jax._misfits.residuals import (
    MOST_TESTED,
    SLIGHT,
    Residuals,
    last_draws,
    with_copies_joined,
)
from tsbart_jax._misfits.reused_labels import split_groups
from tsbart_jax._misfits.skew import missed_by_skew, skewed_errors
from tsbart_jax._misfits.uneven import uneven_along_target, uneven_in_covariates
from tsbart_jax._misfits.wild import wild_values
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._types import Name


def of_counts(fit: Fitted) -> list[str]:
    """Warnings for events, whose variance follows from their mean."""
    if fit.flagged(Flag.ODD_WEIGHTS):  # which explain any misfit, and have had their warning
        return []
    found = (
        biased_curve(fit, last_draws(fit, each), known_variance=True) for each in fit.candidates
    )
    return [text for text in found if text]


def of_response(fit: Fitted, name: Name) -> list[str]:
    """Warnings for a continuous response of this name, with any of dependence first."""
    if fit.flagged(Flag.ODD_WEIGHTS):
        return []
    chains = last_draws(fit, fit.candidate)
    has_noise = bool(np.median(fit.trace(False)["sigma"]) >= SLIGHT)
    wild = wild_values(fit, chains, name) if has_noise else None
    far = fit.flagged(Flag.FAR_RESPONSES) and fit.settings.get("errors") != "student"
    if wild and (jump := large_jump(fit, chains)):  # which explains every other misfit
        return [jump]
    # A wild value pulls the fit towards it, so that its neighbours all miss on one side.
    found = of_dependence(fit, in_series=not (wild or far))
    if missed := missed_mean(fit, chains, name) or missed_by_skew(fit, chains, name):
        return [*found, missed]  # which explains any other misfit of the errors
    if has_noise and (skew := skewed_errors(fit, chains, name)):  # whose remedy mends uneven noise
        return [*found, skew, *filter(None, [wild])]
    return found + _of_errors(fit, chains, wild) if has_noise else found


def _of_errors(fit: Fitted, chains: list[Residuals], wild: str | None) -> list[str]:
    if uneven := uneven_in_covariates(fit, chains):  # which would pass for wild values too
        return [] if fit.flagged(Flag.COUNTS) else [uneven]
    found = wild, uneven_along_target(fit, chains), biased_curve(fit, chains, known_variance=False)
    return [text for text in found if text]


def of_dependence(fit: Fitted, in_series: bool = True) -> list[str]:
    """A warning of rows whose errors go together, for any outcome: in groups, or in a series."""
    if not groupings(fit.schema) and len(fit.job.problems[0].knots) < FEWEST_KNOTS:
        return []
    if fit.flagged(Flag.ODD_WEIGHTS) or fit.flagged(Flag.REUSED_LABELS):  # which have had a warning
        return []
    for candidate in fit.candidates:
        chains = last_draws(fit, candidate)
        if fit.flagged(Flag.WEIGHTED):
            chains = with_copies_joined(chains)
        shards = fit.job.problems[candidate.problem].shards
        groups = {
            mark: np.concatenate([s.marks[mark] for s in shards], None)[chains[0].profile]
            for mark in groupings(fit.schema)
        }
        codes = np.concatenate([s.bins.reshape(len(s.bins), -1)[:MOST_TESTED] for s in shards], 1)
        found = split_groups(fit, chains, groups, codes)
        if in_series and not found:
            found = persistent_noise(fit, chains, groups)
        if found:
            return [found]
    return []

"""Predicted risks against what happened, where some subjects were not followed long enough."""

from typing import Any

import numpy as np

from tsbart_jax._checks import as_text
from tsbart_jax._data.features import Weights
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points
from tsbart_jax._data.weights import read_weights
from tsbart_jax._outcomes.survival.histories import read_histories
from tsbart_jax._outcomes.survival.posterior import SurvivalPosterior
from tsbart_jax._outcomes.survival.risks.horizon import read_horizon, risk_summaries
from tsbart_jax._outcomes.survival.survival import Start
from tsbart_jax._posterior.bands import Band, Support
from tsbart_jax._reports.calibration import Pairs
from tsbart_jax._types import TableLike, VectorLike

MOST_STRATA, FEWEST = 5, 200  # of predicted risk, each with its own censoring; the rows in each
LEAST_FOLLOWED = 0.02  # the chance of not being censored by the horizon


def risks_and_events(
    posterior: SurvivalPosterior,
    X: TableLike,
    y: VectorLike,
    horizon: Any,
    entry: VectorLike | None,
    sample_weight: VectorLike | None,
) -> Pairs:
    """The horizon counts from each row's entry. Those censored before it hand their weight on."""
    if posterior.intervals:
        raise ValueError(
            "With censoring='interval' it is not known who had the event by the horizon. Add a "
            "column of risk groups to X, and check them with plot_fit(X, y, by=...)."
        )
    if horizon is None or np.size(horizon) != 1:
        raise ValueError("A survival model is calibrated at one time, so pass one horizon=.")
    table, (length, shown) = Table(X), read_horizon(posterior, horizon)
    span = as_text(shown[0])
    follow_up, weight = (
        read_histories(posterior, table, y, entry),
        read_weights(table, sample_weight),
    )
    start = Start.of(posterior, table, None)
    if follow_up.entry is not None:
        start = Start(follow_up.entry, posterior.periods.elapsed(follow_up.entry), "")
    risk = risk_summaries(posterior, table, length, start, Band())[:, 0, 0]
    # Rounded, so that a time that equals the horizon does so after the subtraction too.
    waited = ((follow_up.time.values - start.times) / (length[0] or 1)).round(9)
    happened = follow_up.event & (waited <= 1)
    for n_strata in (np.clip(len(risk) // FEWEST, 1, MOST_STRATA), 1):
        stratum, followed = (
            np.argsort(np.argsort(risk)) * n_strata // len(risk),
            np.empty(len(risk)),
        )
        for rows in (stratum == k for k in range(n_strata)):
            followed[rows] = _still_followed(waited[rows], follow_up.event[rows], weight[rows])
        if followed.min() >= LEAST_FOLLOWED:
            break
    else:
        raise ValueError(
            f"Almost no one was followed as long as the horizon, {span}, so the risks cannot "
            "be checked there. Choose a shorter one."
        )
    of_cause = True if posterior.chosen is None else follow_up.cause == posterior.chosen + 1
    known, name = happened | (waited >= 1), posterior.named(f"risk within {span}")
    return Pairs.of(
        posterior,
        table,
        risk,
        happened & of_cause,
        sample_weight,
        name,
        Support.CHANCE,
        known / followed,
    )


def _still_followed(waited: Points, event: np.ndarray, weight: Weights) -> Points:
    """Kaplan and Meier's chance of not being censored before each row's event, or the horizon."""
    times, number = np.unique(waited, return_inverse=True)
    censored, leaving = np.bincount(number, weight * ~event), np.bincount(number, weight)
    at_risk = np.cumsum(leaving[::-1])[::-1] - (leaving - censored)  # events come first in a tie
    chance = np.r_[1, np.cumprod(1 - censored / np.maximum(at_risk, 1e-300))]
    return chance[np.searchsorted(times, np.minimum(waited, 1))]

"""Predictions of a time to an event."""

from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._checks import check_between, some
from tsbart_jax._data.outcomes import read_weights
from tsbart_jax._data.periods import read_follow_up
from tsbart_jax._data.schema import Points, Target
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._posterior.curves import Curves
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.statistics import concordance
from tsbart_jax._posterior.surface import CurveDraws


def risk(posterior: Posterior, X: Any) -> np.ndarray:
    """The mean share of the follow-up span lost."""
    widths = np.diff(posterior.outcome.periods.edges)
    # Loss starts at a period's midpoint, so an event in the last period counts for something.
    span = (widths + np.r_[widths[1:], 0]) / 2 / widths.sum()

    def lost(latent: CurveDraws, rows: slice) -> np.ndarray:
        return (1 - np.cumprod(special.ndtr(-latent), axis=1).mean(-1)) @ span

    return posterior.per_row(Table(X), lost, ())


def score(posterior: Posterior, X: Any, y: Any, sample_weight: Any, risks: np.ndarray) -> float:
    """Harrell's concordance of the risks with the outcomes."""
    table = Table(X)
    follow_up = read_follow_up(table, y, None, posterior.target.units)
    weight = read_weights(table, sample_weight)
    return concordance(follow_up.time.values, follow_up.event, risks, weight)


def hazard(posterior: Posterior, X: Any, level: float, control_fraction: float) -> Curves:
    """The chance in each period, with its odds multiplied by the fraction."""
    if control_fraction != 1:
        check_between("control_fraction, unless it is 1,", control_fraction, 0, 1)

    def chance(latent: CurveDraws) -> CurveDraws:
        sampled = special.ndtr(latent)
        return control_fraction * sampled / (1 - (1 - control_fraction) * sampled)

    return posterior.curves(X, posterior.target.grid, level, chance)


def survival(posterior: Posterior, X: Any, times: Any, level: float, given: Any) -> Curves:
    """P(T > t), or P(T > t | T > given)."""
    target, periods = posterior.target, posterior.outcome.periods
    points = target.grid if times is None else _times(target, times, "times")
    elapsed, quantity = periods.elapsed(points), "probability of survival"
    if given is not None:
        start = _times(target, given, "given")
        if len(start) != 1:
            raise ValueError(f"given must be one time, but has {len(start)}. Call once for each.")
        elapsed = np.maximum(elapsed - periods.elapsed(start), 0)
        quantity += f", given survival to {given}"
    return posterior.curves(
        X, points, level, lambda latent: np.exp(elapsed @ special.log_ndtr(-latent)), quantity
    )


def log_likelihood(posterior: Posterior, X: Any, y: Any, entry: Any) -> np.ndarray:
    """The log probability of each subject's history."""
    table, target = Table(X), posterior.target
    start, stop, event = posterior.outcome.periods.exposure(
        read_follow_up(table, y, entry, target.units)
    )
    period = np.arange(len(target.grid))

    def of_rows(latent: CurveDraws, rows: slice) -> np.ndarray:
        fails = event[rows, None] & (period == stop[rows, None])
        counted = fails | ((start[rows, None] <= period) & (period < stop[rows, None]))
        terms = np.zeros_like(latent)
        terms[counted] = special.log_ndtr(np.where(fails, 1, -1)[counted, None] * latent[counted])
        return terms.sum(1)

    return posterior.by_draw(table, of_rows)


def _times(target: Target, times: Any, name: str) -> Points:
    values = read_vector(times, name).complete("The argument", target.units)
    bad = (values > target.grid[-1]) | ((values < 0) & (target.units.kind != "date"))
    if bad.any() or not len(values):
        raise ValueError(
            f"{name} must be from the start of follow-up to the end of the last period, "
            f"{target.units.present(target.grid)[-1]}; got "
            f"{some(target.units.present(values[bad]))}. The model has no hazard outside that "
            "range."
        )
    return values

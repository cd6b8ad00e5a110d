"""From each cause's rate in each period, -log(1 - hazard), to the chances that follow."""

import numpy as np
from scipy import special

from tsbart_jax._data.target import Points
from tsbart_jax._outcomes.survival.periods import Periods
from tsbart_jax._posterior.surface import CurveDraws


def rate_of_probit(probit: CurveDraws) -> CurveDraws:
    """The constant rate per period that gives the chance Phi(probit)."""
    return -special.log_ndtr(-probit)


def cumulative(rate: CurveDraws, elapsed: Points, since: float = 0.0) -> CurveDraws:
    """The cumulative hazard from one count of periods to each of some others."""
    period, part = _locate(np.r_[since, np.maximum(elapsed, since)], rate.shape[1])
    total = _before(rate)[:, period] + part * rate[:, period]
    return total[:, 1:] - total[:, :1]


def share(periods: Periods, rates: list[CurveDraws], cause: int) -> CurveDraws:
    """The chance that an event in each period is of this cause."""
    total = np.maximum(sum(rates), 1e-300)
    if periods.rates:
        return rates[cause] / total
    return np.exp(-sum(rates[:cause], 0.0)) * np.expm1(-rates[cause]) / np.expm1(-total)


def incidence(
    periods: Periods, rates: list[CurveDraws], cause: int, elapsed: Points, since: float
) -> CurveDraws:
    """The chance of the cause by each count of periods, given no event up to another."""
    total, chance = np.sum(rates, axis=0), share(periods, rates, cause)
    n_periods = total.shape[1]
    at_edges = np.exp(-cumulative(total, np.arange(n_periods + 1.0), since))
    period = _locate(elapsed.clip(since), n_periods)[0]
    last = at_edges[:, period] - np.exp(-cumulative(total, elapsed, since))
    return _before(chance * -np.diff(at_edges, axis=1))[:, period] + chance[:, period] * last


def while_alive(events: CurveDraws, ending: CurveDraws, elapsed: Points) -> CurveDraws:
    """The expected number of events by each count of periods, where follow-up ends at some rate.

    `events` is the number expected in each whole period, for one who is there at its start.
    """
    (period, part), ending = _locate(elapsed, ending.shape[1]), np.maximum(ending, 1e-300)
    expected = events * np.exp(-_before(ending))
    so_far = np.expm1(-part * ending[:, period]) / np.expm1(-ending[:, period])
    return _before(expected)[:, period] + expected[:, period] * so_far


def time_alive(periods: Periods, rate: CurveDraws, times: Points) -> CurveDraws:
    """The integral of survival, from the start of follow-up to each time."""
    edges, widths = periods.edges, periods.widths[:, None]
    start = periods.origin if periods.zero is None else periods.zero
    times = np.r_[start, np.maximum(times, start)]
    period, part = _locate(np.asarray(np.interp(times, edges, np.arange(len(edges)))), len(widths))

    def mean_survival(hazard: CurveDraws) -> CurveDraws | float:
        return (
            1.0
            if periods.discrete
            else -np.expm1(-(positive := np.maximum(hazard, 1e-300))) / positive
        )

    alive = widths * np.exp(-_before(rate))
    area = _before(alive * mean_survival(rate))[:, period]
    area += alive[:, period] * part * mean_survival(part * rate[:, period])
    area += np.minimum(times - periods.origin, 0)[:, None]
    return area[:, 1:] - area[:, :1]


def _before(values: CurveDraws) -> CurveDraws:
    """The sum over the earlier periods."""
    total = np.zeros_like(values)
    for period in range(1, values.shape[1]):  # NumPy's own is slow along a middle axis
        np.add(total[:, period - 1], values[:, period - 1], out=total[:, period])
    return total


def _locate(elapsed: Points, n_periods: int) -> tuple[np.ndarray, np.ndarray]:
    period = np.minimum(elapsed.astype(np.int64), n_periods - 1)
    return period, (elapsed - period)[:, None]

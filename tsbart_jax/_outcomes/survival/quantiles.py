"""The time by which a share of subjects has had the event, such as the median survival time."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from tsbart_jax._checks import read_shares
from tsbart_jax._data.columns import Units
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._data.target import Points
from tsbart_jax._outcomes.survival import hazards
from tsbart_jax._outcomes.survival.periods import Periods
from tsbart_jax._outcomes.survival.posterior import Rates, SurvivalPosterior
from tsbart_jax._outcomes.survival.survival import by_rates
from tsbart_jax._posterior.bands import N_STATISTICS, Band, Support
from tsbart_jax._posterior.surface import CurveDraws
from tsbart_jax._results.curves import Curves
from tsbart_jax._results.labels import Shown
from tsbart_jax._types import TableLike, VectorLike


def quantiles(posterior: SurvivalPosterior, X: TableLike, q: VectorLike, band: Band) -> Curves:
    """The posterior median and band of each."""
    table, periods, units = Table(X), posterior.periods, posterior.target.units
    shares = read_shares(read_vector(q, "q").complete("The argument", Units("number")))

    def summarise(rates: Rates, rows: slice) -> np.ndarray:
        elapsed = _periods_until(np.sum(rates, axis=0), -np.log1p(-shares))

        summary = band.on(Support.POSITIVE).summarise(elapsed)
        summary[..., 0] = summary[..., 3]
        return summary

    times = _as_times(periods, by_rates(posterior, table, summarise, len(shares), N_STATISTICS))
    labels = posterior.labels(table, None)
    shown = _to_draw(posterior, times[..., :3], labels.target)
    labels = replace(labels, target="q", quantity=labels.target, shown=shown)
    mean, lower, upper, median = np.moveaxis(_in_units(units, times), -1, 0).copy()
    return Curves(shares, mean, lower, upper, labels, median)


def _periods_until(rate: CurveDraws, cumulative: Points) -> CurveDraws:
    """When the cumulative hazard reaches these values. Past the end, the last rate goes on."""
    starts = hazards.cumulative(rate, np.arange(float(rate.shape[1])))
    period = np.stack([(starts < value).sum(1) - 1 for value in cumulative], 1)
    left = cumulative[:, None] - np.take_along_axis(starts, period, 1)
    return period + left / np.maximum(np.take_along_axis(rate, period, 1), 1e-30)


def _as_times(periods: Periods, elapsed: np.ndarray) -> np.ndarray:
    """Infinite past the follow-up."""
    counts = np.maximum(np.ceil(elapsed), 1) if periods.discrete else elapsed
    return np.asarray(np.interp(counts, np.arange(len(periods.edges)), periods.edges, right=np.inf))


def _in_units(units: Units, times: np.ndarray) -> np.ndarray:
    if units.dtype is None:
        return times
    restored = units.restore(np.where(np.isinf(times), 0, times))
    restored[np.isinf(times)] = "NaT"
    return restored


def _to_draw(
    posterior: SurvivalPosterior, times: Float[np.ndarray, "row share 3"], name: str
) -> Shown:
    """A median past the follow-up is left out, and a band runs up to its end."""
    periods, units, drawn = posterior.periods, posterior.target.units, times.copy()
    drawn[..., 0][np.isinf(times[..., 0])] = np.nan
    drawn = np.minimum(drawn, periods.ends[-1])
    if units.kind == "date":
        start = posterior.target.describe(np.array([periods.start]))[0]
        return Shown(f"{name} (days from {start})", (drawn - periods.start) / units.day)
    return Shown(name + " (days)" * (units.day != 1), drawn / units.day)

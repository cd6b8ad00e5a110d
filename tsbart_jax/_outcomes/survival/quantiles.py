"""The time by which a share of subjects has had the event, such as the median survival time."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from tsbart_jax._checks import read_shares
from tsbart_jax._data.columns import Units
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._outcomes.survival import hazards
from tsbart_jax._outcomes.survival.periods import Periods
from tsbart_jax._outcomes.survival.posterior import Rates, SurvivalPosterior
from tsbart_jax._outcomes.survival.survival import Start, from_each_start
from tsbart_jax._posterior.bands import Band, Support
from tsbart_jax._posterior.surface import CurveDraws
from tsbart_jax._results.curves import Curves
from tsbart_jax._results.labels import Shown
from tsbart_jax._types import TableLike, VectorLike


def quantiles(
    posterior: SurvivalPosterior, X: TableLike, q: VectorLike, band: Band, given: VectorLike | None
) -> Curves:
    """The posterior median and band of each: a time or, with `given`, the time still to come."""
    table, periods, units = Table(X), posterior.periods, posterior.target.units
    shares = read_shares(read_vector(q, "q").complete("The argument", Units("number")))
    start = Start.of(posterior, table, given)

    def summarise(rates: Rates, row: int) -> np.ndarray:
        rate = np.sum(rates, axis=0)
        so_far = hazards.cumulative(rate, start.elapsed[row : row + 1])
        elapsed = _periods_until(rate, so_far - np.log1p(-shares)[:, None])
        summary = band.on(Support.POSITIVE).summarise(elapsed)
        summary[..., 0] = summary[..., 3]
        return summary

    times = _as_times(periods, from_each_start(posterior, table, start, summarise, len(shares)))
    labels = posterior.labels(table, None)
    shown = _to_draw(posterior, times[..., :3], labels.target)
    if given is not None:
        units, times = (
            units if units.dtype is None else Units("duration", "m8[us]"),
            times - start.times[:, None, None],
        )
        name = f"{labels.target} still to come{' (days)' * (units.day != 1)}{start.clause}"
        shown = Shown(
            name,
            _finite(times[..., :3], (periods.ends[-1] - start.times)[:, None, None]) / units.day,
        )
    labels = replace(labels, target="q", quantity=labels.target, shown=shown)
    mean, lower, upper, median = np.moveaxis(_in_units(units, times), -1, 0).copy()
    return Curves(shares, mean, lower, upper, labels, median)


def _periods_until(rate: CurveDraws, cumulative: CurveDraws) -> CurveDraws:
    """When the cumulative hazard reaches these values. Past the end, the last rate goes on."""
    starts = hazards.cumulative(rate, np.arange(float(rate.shape[1])))
    period = np.stack(
        [(starts < value[:, None]).sum(1) - 1 for value in cumulative.swapaxes(0, 1)], 1
    )
    left = cumulative - np.take_along_axis(starts, period, 1)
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


def _finite(times: Float[np.ndarray, "row share 3"], end: np.ndarray) -> np.ndarray:
    """A median past the follow-up is left out of a plot, and a band runs up to its end."""
    drawn = np.minimum(times, end)
    drawn[..., 0][np.isinf(times[..., 0])] = np.nan
    return drawn


def _to_draw(
    posterior: SurvivalPosterior, times: Float[np.ndarray, "row share 3"], name: str
) -> Shown:
    periods, units = posterior.periods, posterior.target.units
    drawn = _finite(times, periods.ends[-1])
    if units.kind == "date":
        start = posterior.target.describe(np.array([periods.start]))[0]
        return Shown(f"{name} (days from {start})", (drawn - periods.start) / units.day)
    return Shown(name + " (days)" * (units.day != 1), drawn / units.day)

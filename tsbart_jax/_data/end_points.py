"""Where to cut time into periods."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tsbart_jax._checks import check_integer, some, warn
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Units
from tsbart_jax._data.features import Weights, distribution
from tsbart_jax._data.follow_up import FollowUp
from tsbart_jax._data.periods import Periods, snapped
from tsbart_jax._data.table import read_vector
from tsbart_jax._data.target import FEW_VALUES

DEFAULT_PERIODS = 20
FIRST_PERIODS, MOST_PERIODS, FEWEST_EVENTS = 14, 28, 5  # by default; the last is for each period
CLOSE, FEW_AT_RISK, MOST_TIMES = 0.006, 30, 512

Values = Float[np.ndarray, " value"]


class LifeTable(NamedTuple):
    """The distinct times of events, with their weight and the weight at risk."""

    times: Values
    events: Values
    at_risk: Values

    @staticmethod
    def of(follow_up: FollowUp, weight: Weights) -> "LifeTable":
        """Of all hosts' rows."""

        def before(values: np.ndarray) -> Values:
            distinct, mass = distribution(values, weight)
            return np.r_[0, np.cumsum(mass)][np.searchsorted(distinct, times)]

        time, event, entry = follow_up.time.values, follow_up.event, follow_up.entry
        times, events = distribution(time[event], weight[event])
        if entry is not None:  # those there from the start are at risk at the start
            entry = np.where(entry > -hosts.largest(-entry.min()), entry, -np.inf)
        entered = hosts.total(weight.sum()) if entry is None else before(entry)
        return LifeTable(times, events, np.maximum(entered - before(time), events))


def learn_periods(
    follow_up: FollowUp, last: np.ndarray | slice, weight: Weights, grid: Any
) -> Periods:
    """From the end points, or their number, or by default from the events.

    `last` picks the rows that end in an event, or end a subject's follow-up.
    """
    time, entry = follow_up.time, follow_up.entry
    times = distribution(time.values[last], weight[last])[0]
    times = times[np.r_[np.diff(times) > 1e-13 * np.abs(times[1:]), True]]  # as 0.1 + 0.2 and 0.3
    if len(times) < 2 and not np.iterable(grid):
        raise ValueError(
            f"The time column {time.name!r} is constant, so there is only one period. Use "
            "TSBARTClassifier for whether the event happens."
        )
    table = LifeTable.of(follow_up, weight)
    gaps = np.diff(times) if len(times) > 1 else np.zeros(1)
    gap = gaps[(np.searchsorted(times, table.times) - 1).clip(0, len(gaps) - 1)]
    resolution = float(np.quantile(gap, 0.5, weights=table.events, method="inverted_cdf"))
    # Nothing has happened by one gap before the first time, however the clock was set.
    start = times[0] - float(np.median(gaps[:5]))
    zero = float(-hosts.largest(-entry.min())) if entry is not None else 0.0
    if entry is None and time.units.kind == "date":
        zero = start
    origin = max(start, zero) if times[0] > zero else zero - resolution
    if grid is None:
        ends = times if len(times) <= FEW_VALUES else _following_events(table, times, origin)
    else:
        calendar = times[0] - zero > times[-1] - times[0] or (entry is None and zero != 0)
        origin, ends = _chosen(
            grid, time.units, times, origin if calendar else zero, calendar, table
        )
    times = snapped(times, ends)
    within = np.unique(times[times <= ends[-1]])
    discrete = bool(np.isin(within, ends).all())
    origin = min(origin, ends[0] - (resolution or 1)) if origin >= ends[0] else origin
    kept = within[np.linspace(0, len(within) - 1, min(len(within), MOST_TIMES)).round().astype(int)]
    return Periods(float(origin), ends, discrete, zero, resolution, np.union1d(kept, ends))


def _following_events(table: LifeTable, times: Values, origin: float) -> Values:
    """Equal shares of the events, cut again wherever a constant rate would miss Kaplan-Meier.

    Every end point is an observed time, so the periods respect the times' resolution.
    """
    share = np.cumsum(table.events) / table.events.sum()
    n_periods = int(np.clip(table.events.sum() // FEWEST_EVENTS, 4, FIRST_PERIODS))
    ends = np.unique(
        table.times[np.searchsorted(share, np.arange(1, n_periods + 1) / n_periods - 1e-9)]
    )
    # A long tail with no event would dilute the last period's rate, so it has its own.
    widths = np.diff(np.r_[origin, ends, times[-1]])
    ends = np.r_[ends[: None if widths[-1] > widths[-2] or len(ends) < 2 else -1], times[-1]]
    steps = np.where(table.at_risk >= FEW_AT_RISK, table.events / table.at_risk, 0).clip(
        0, 1 - 1e-9
    )
    reached = np.searchsorted(table.times, times, "right")
    hazard = np.r_[0, -np.cumsum(np.log1p(-steps))][reached]
    variance = np.r_[0, np.cumsum(steps / table.at_risk)][reached]
    ends = np.unique(times[np.searchsorted(times, ends).clip(0, len(times) - 1)])
    while len(ends) < MOST_PERIODS:
        at = np.searchsorted(times, ends)
        line = np.interp(times, np.r_[origin, ends], np.r_[0, hazard[at]])
        # Chance alone leaves a gap of about the root of the period's variance, and is not chased.
        chance = np.sqrt(np.diff(variance[at], prepend=0))[np.searchsorted(ends, times)]
        excess = np.abs(np.exp(-hazard) - np.exp(-line)) - np.maximum(
            CLOSE, 1.2 * chance * np.exp(-hazard)
        )
        if excess.max() <= 0:
            break
        ends = np.union1d(ends, times[np.argmax(excess.round(12))])
    return ends if len(ends) > 1 else times[[len(times) // 2, -1]]


def _chosen(
    grid: Any, units: Units, times: Values, origin: float, calendar: bool, table: LifeTable
) -> tuple[float, Values]:
    """The origin and the end points that a user's grid means."""
    if isinstance(grid, numbers.Number):
        n_periods: Any = grid
        check_integer(
            "grid, the number of periods (each takes memory per subject),", grid, 2, 10**4
        )
        ends, gaps = np.linspace(origin, times[-1], n_periods + 1)[1:], np.diff(times)
        steps = np.round(gaps / gaps.min())
        if np.abs(gaps / gaps.min() - steps).max() < 0.01:  # the times are multiples of one step
            step = gaps.sum() / steps.sum()
            ends = times[-1] - step * np.round((times[-1] - ends) / step + 1e-6)
            ends = np.unique(snapped(ends[ends > origin + step / 2], times))
        ends = units.round_up(ends if len(ends) > 1 else times[-2:])
        if len(ends) != n_periods:
            warn(
                f"grid={n_periods} gives {len(ends)} periods: the times are too coarse for more, "
                "since no period is narrower than their step. Ask for that many, or give the end "
                "points themselves as grid=[...]."
            )
        return origin, ends
    ends = read_vector(grid, "grid").complete("The end points", units)
    ends = ends if len(ends) else np.array([origin])
    # The first may mark the start. In discrete time it must be the origin, and have no event.
    if np.isin(snapped(times, np.sort(ends)), ends).all():
        starts = ends[0] == origin < table.times[0] and not calendar
    else:
        starts = ends[0] == origin or (calendar and ends[0] < times[0])
    if starts and len(ends) > 2:
        origin, ends = ends[0], ends[1:]
    if len(ends) < 2 or (np.diff(ends) <= 0).any() or (ends[0] < origin and not calendar):
        raise ValueError(
            f"grid must be two or more increasing end points, from the start of follow-up "
            f"({units.present(np.array([origin]))[0]}) on; got {some(units.present(ends))}."
        )
    return origin, ends

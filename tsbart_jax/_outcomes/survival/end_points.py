"""Where to cut time into periods."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tsbart_jax._checks import check_integer, some, warn
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Units
from tsbart_jax._data.features import Weights, distribution
from tsbart_jax._data.table import read_vector
from tsbart_jax._data.target import FEW_VALUES
from tsbart_jax._outcomes.survival.follow_up import FollowUp
from tsbart_jax._outcomes.survival.periods import Periods, snapped
from tsbart_jax._types import VectorLike

DEFAULT_PERIODS = 20
# By default, the events are cut into at most EVENT_SHARES, and the follow-up into at most
# TIME_SHARES. There are fewer where that would leave under so many events for each share.
EVENT_SHARES, EVENTS_PER_SHARE = 16, 5
TIME_SHARES, EVENTS_PER_TIME_SHARE = 24, 15
SLOW, STEEP = 0.6, 2.0  # periods for each share of the events, by how fast their density changes
MOST_PERIODS, FEW_AT_RISK, MOST_TIMES = 28, 30, 512

Values = Float[np.ndarray, " value"]


class LifeTable(NamedTuple):
    """The distinct times of events, with their weight and the weight at risk."""

    times: Values
    events: Values
    at_risk: Values

    @staticmethod
    def of(follow_up: FollowUp, weight: Weights) -> "LifeTable":
        """The life table of all the hosts' rows."""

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
    follow_up: FollowUp, last: np.ndarray | slice, weight: Weights, grid: VectorLike | None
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
    """Periods that each hold only a small share of the events, and of the follow-up.

    So they are short where events are dense, and not too long where events are sparse. No cut is
    placed by how well a rate fits, since such cuts would mark out runs of events that came by
    chance, and the fit would then show those as spikes. Every end point is an observed time, so
    the periods respect the times' resolution.
    """
    n_events = table.events.sum()
    n_shares = int(np.clip(n_events // EVENTS_PER_SHARE, 4, EVENT_SHARES))
    nodes, wanted = _wanted_by_events(table, origin, n_shares)
    # A tail with few at risk says too little of its rate to be worth more than one period.
    followed = table.times[table.at_risk >= FEW_AT_RISK].max(initial=origin)
    nodes, quantiles = np.union1d(nodes, followed), nodes
    by_events = np.diff(np.interp(nodes, quantiles, wanted))
    step = (followed - origin or np.inf) / min(n_events / EVENTS_PER_TIME_SHARE, TIME_SHARES)
    by_time = np.diff(np.minimum(nodes, followed)) / step
    by_time += np.diff(np.maximum(nodes, followed)) / max(nodes[-1] - followed, step)
    # A time that holds a whole share of the events by itself is set apart from the time before it.
    heaped = table.times[table.events >= max(n_events / n_shares, FEW_AT_RISK / 3)]
    heaps = np.r_[heaped, times[(np.searchsorted(times, heaped) - 1).clip(0)]]

    most = max(MOST_PERIODS - 1 - len(heaps), 2)
    for share_kept in (1.0, 0.8, 0.6, 0.4):  # if there are too many, those by time give way first
        length = np.r_[0, np.cumsum(np.maximum(by_events, share_kept * by_time))]
        if length[-1] <= most + 1:
            break
    n_periods = int(np.clip(round(length[-1]), 2, most))
    cuts = np.interp(np.linspace(0, length[-1], n_periods + 1)[1:], length, nodes)
    cuts = times[np.searchsorted((times[1:] + times[:-1]) / 2, cuts + 1e-6 * np.diff(times).min())]
    # A long tail with no event would dilute the last period's rate, so it has its own.
    widths = np.diff(np.r_[origin, cuts, times[-1]])
    ends = np.union1d(np.r_[cuts[: None if widths[-1] > widths[-2] else -1], heaps], times[-1])
    ends = np.unique(times[np.searchsorted(times, ends).clip(0, len(times) - 1)])
    return ends if len(ends) > 1 else times[[len(times) // 2, -1]]


def _wanted_by_events(table: LifeTable, origin: float, n_shares: int) -> tuple[Values, Values]:
    """A few quantiles of the events' times, and how many periods are wanted before each.

    A constant rate suits a share of the events only if their density changes slowly there. So a
    share gets more periods if its density differs from a neighbour's far beyond chance.
    """
    times, counted = np.r_[origin, table.times], np.r_[0, np.cumsum(table.events)]
    per_share = counted[-1] / n_shares

    def places_of(counts: Values) -> np.ndarray:
        return np.unique(np.searchsorted(counted, counts * (1 - 1e-9)))

    # A rate changes fastest at the start, so the first share is divided if it has the events.
    divisible = bool(per_share >= 3 * EVENTS_PER_SHARE)
    places = places_of(per_share * np.r_[[0.3] * divisible, : n_shares + 1])
    sizes, widths = np.diff(counted[places]), np.diff(times[places]).clip(1e-300)
    chance = 2 * np.sqrt(1 / sizes[1:] + 1 / sizes[:-1])
    change = np.abs(np.diff(np.log(sizes) - np.log(widths))) - chance
    change = np.maximum(np.r_[0, change], np.r_[change, 0])
    n_periods = np.interp(change, [0.3, 1.2], [SLOW, STEEP])
    wanted = np.r_[0, np.cumsum(n_periods * np.sqrt(np.minimum(sizes / per_share, 1.5)))]
    # Where the change is steep, the share's own quartiles say where its events lie.
    quartiles = counted[places[:-1], None] + sizes[:, None] * np.arange(1, 4) / 4
    finer = np.union1d(places, places_of(quartiles[(n_periods == STEEP) & divisible].ravel()))
    return times[finer], np.interp(counted[finer], counted[places], wanted)


def _chosen(
    grid: VectorLike | None,
    units: Units,
    times: Values,
    origin: float,
    calendar: bool,
    table: LifeTable,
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

"""Intervals as users give them, and the periods and the cells that they lead to."""

from dataclasses import replace

import numpy as np

from tsbart_jax._checks import refuse_rows
from tsbart_jax._data import hosts
from tsbart_jax._data.collapse import Tally
from tsbart_jax._data.columns import Column, Units
from tsbart_jax._data.features import Weights, distribution
from tsbart_jax._data.layout import GOLDEN
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import FEW_VALUES
from tsbart_jax._outcomes.survival.end_points import learn_periods
from tsbart_jax._outcomes.survival.follow_up import (
    FollowUp,
    Times,
    read_entry,
    read_times,
    two_columns,
)
from tsbart_jax._outcomes.survival.periods import STEPS, Exposure, Periods
from tsbart_jax._outcomes.survival.rows import Spells, tally_histories
from tsbart_jax._planning.shards import each_copy
from tsbart_jax._types import VectorLike

USAGE = "With censoring='interval', y must have the two columns (lower, upper)"


def read_intervals(
    table: Table, y: VectorLike, entry: VectorLike | None, like: Units | None = None
) -> FollowUp:
    """A row's time is its upper end or, if it has none, its lower end, at which it is censored."""
    lower, upper = two_columns(table, y, USAGE)[0]
    refuse_rows(
        ~np.isfinite(lower.values),
        f"The lower end {lower.name!r} is missing or infinite",
        "For an event before the first visit, give the start of follow-up, such as 0.",
    )
    since, unseen = read_times(lower, "The lower end", like), ~(upper.values < np.inf)
    until = replace(upper, values=np.where(unseen, np.nan, upper.values))
    until_then = until.numbers("The upper end", lower.units)
    looks_like_events = np.isin(upper.values, (0, 1)).all()
    refuse_rows(
        until_then < since,
        f"The upper end {upper.name!r} is below the lower end {lower.name!r}",
        f"{USAGE}. "
        + (
            "For (time, event), leave censoring out."
            if looks_like_events
            else "Swap or correct them."
        ),
    )
    time = Column(upper.name, lower.units, np.where(unseen, since, until_then))
    follow_up = FollowUp(time, (~unseen).astype(np.int8), None, upper.name, "time", since)
    if entry is None:
        return follow_up
    entries = read_entry(table, entry, time.units)
    refuse_rows(
        (entries > time.values) | ((entries == time.values) & (since < time.values)),
        f"entry is not before the end of follow-up in {lower.name!r} and {upper.name!r}",
        "Give them all on the same clock, or remove the rows.",
    )
    return follow_up._replace(entry=entries, since=np.maximum(since, entries))


def refuse_subjects(subject: VectorLike | None) -> None:
    """An interval could span several spells, and the sampler draws a time within one row."""
    if subject is not None:
        raise ValueError(
            "censoring='interval' takes one row for each subject, and so no subject=. Give each "
            "subject's covariates as they were at entry."
        )


def spread_out(follow_up: FollowUp) -> FollowUp:
    """With each event at some time in its interval, evenly over the rows.

    It only chooses the periods and the sampler's start, and is no part of the likelihood.
    """
    assert follow_up.since is not None
    since, until = follow_up.since, follow_up.time.values
    share = (0.5 + np.argsort(np.lexsort((until, since))) * GOLDEN) % 1
    time = replace(follow_up.time, values=until - (1 - share) * (until - since))
    return follow_up._replace(time=time, since=None)


def periods_for(follow_up: FollowUp, weight: Weights, grid: VectorLike | None) -> Periods:
    """In continuous time, from the start of follow-up, since an event may have come at once."""
    assert follow_up.since is not None
    time, entry = follow_up.time, follow_up.entry
    dated = follow_up.since if time.units.kind == "date" else np.zeros(1)
    zero = float(-hosts.largest(-(dated if entry is None else entry).min()))
    visits = distribution(np.r_[follow_up.since, time.values], np.r_[weight, weight])[0]
    visits, guessed = visits[visits > zero], spread_out(follow_up)
    if grid is None and 2 <= len(visits) <= FEW_VALUES // 2:
        ends = visits
    else:
        # One row is put at the last visit, so that the periods reach it.
        last = int(time.values.argmax())
        guessed.time.values[last] = time.values[last]
        guessed = guessed._replace(entry=np.full(len(weight), zero) if entry is None else entry)
        ends = learn_periods(guessed, slice(None), weight, grid).ends
        ends = ends if np.iterable(grid) else time.units.round_up(ends[ends > zero])
    refuse_rows(
        follow_up.in_interval & (time.values > ends[-1]),
        f"The upper end {time.name!r} is after the last end point of grid",
        "The model has no hazard there, and censoring such rows would bias it. Extend grid.",
    )
    within = visits[visits <= ends[-1]]
    within = within[:: -(-len(within) // 512) or 1]
    return Periods(min(zero, float(ends[0])), ends, False, zero, 0.0, np.union1d(within, ends))


def exposure_of(periods: Periods, follow_up: FollowUp) -> tuple[Exposure, Times]:
    """Each row's exposure up to its upper end, and the periods that had passed by its lower end.

    Only an exact time counts as an event there. The two ends differ only for an interval.
    """
    assert follow_up.since is not None
    hidden = follow_up.in_interval
    exposure = periods.exposure(follow_up._replace(cause=follow_up.cause * ~hidden))
    stop = np.where(hidden, np.maximum(exposure.stop, exposure.start + 1 / STEPS), exposure.stop)
    stop = np.minimum(stop, len(periods.ends))
    lower = np.minimum(np.round(periods.elapsed(follow_up.since) * STEPS) / STEPS, stop - 1 / STEPS)
    lower = np.where(hidden, lower, stop)
    return exposure._replace(start=np.minimum(exposure.start, lower), stop=stop), lower


def tally_intervals(rows: Spells, periods: Periods, follow_up: FollowUp) -> list[Tally]:
    """Each copy of a row with an interval is a unit of its own, since it has its own time."""
    (exposure, lower), keys, tallies = exposure_of(periods, follow_up), rows.keys, []
    cost = 200.0 + 40 * len(periods.ends)
    for row, weight in each_copy(rows, follow_up.in_interval, "censoring='interval'", cost):
        apart = np.arange(len(row))  # as subjects, so that no two are merged
        tally = tally_histories(keys[:, row], exposure.take(row), weight, len(periods.ends), apart)
        units = {name: values for name, values in tally.units.items() if name != "subject"}
        tallies.append(tally._replace(units=units | {"lower": lower[row]}))
    return tallies

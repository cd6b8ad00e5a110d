"""Survival outcomes, and the periods in which each subject is at risk."""

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tsbart_jax._checks import check_integer, refuse_rows, some
from tsbart_jax._data.columns import Column, Units
from tsbart_jax._data.features import distribution
from tsbart_jax._data.peers import Peers
from tsbart_jax._data.schema import FEW_VALUES
from tsbart_jax._data.table import Table, as_array, read_vector
from tsbart_jax._stored import stored

DEFAULT_PERIODS = 20

Times = Float[np.ndarray, " row"]


class FollowUp(NamedTuple):
    """Each subject is watched after `entry` and up to `time`."""

    time: Column
    event: Bool[np.ndarray, " row"]
    entry: Times | None
    event_name: Any

    def take(self, rows: np.ndarray | slice) -> "FollowUp":
        """Some of the subjects."""
        entry = None if self.entry is None else self.entry[rows]
        return FollowUp(self.time.take(rows), self.event[rows], entry, self.event_name)


class Exposure(NamedTuple):
    """A subject survives periods `start` to `stop` - 1, and with an event fails in `stop`."""

    start: Int[np.ndarray, " row"]
    stop: Int[np.ndarray, " row"]
    event: Bool[np.ndarray, " row"]


@stored("periods", "origin ends discrete")
@dataclass(frozen=True)
class Periods:
    """Period k runs from just after the end before it, or from `origin`, to `ends[k]`."""

    origin: float
    ends: Float[np.ndarray, " period"]
    discrete: bool  # every training time is an end point, so nothing happens between them

    @property
    def edges(self) -> Float[np.ndarray, " edge"]:
        """The origin, then the end points."""
        return np.r_[self.origin, self.ends]

    def exposure(self, follow_up: FollowUp) -> Exposure:
        """A subject counts as surviving a period if watched at its midpoint. Events always count.

        So censoring in the first half of a period drops that period, and in the second half
        completes it, which is the life table's half-period rule on average. Follow-up past the last
        end point is censored there.
        """
        marks = self.ends if self.discrete else (self.edges[:-1] + self.ends) / 2
        time, entry = follow_up.time.values, follow_up.entry
        event = follow_up.event & (time <= self.ends[-1])
        stop = np.where(
            event, np.searchsorted(self.ends, time), np.searchsorted(marks, time, "right")
        )
        start = np.zeros_like(stop) if entry is None else np.searchsorted(marks, entry, "right")
        return Exposure(np.minimum(start, stop), stop, event)

    def elapsed(self, times: Float[np.ndarray, " point"]) -> Float[np.ndarray, "point period"]:
        """How much of each period has passed by each time."""
        if self.discrete:
            return (times[:, None] >= self.ends).astype(float)
        widths = np.diff(self.edges)
        passed = (times[:, None] - self.edges[:-1]) / np.where(widths > 0, widths, 1)
        return np.where(times[:, None] >= self.ends, 1, passed.clip(0, 1))


def read_follow_up(table: Table, y: Any, entry: Any, like: Units | None = None) -> FollowUp:
    """(time, event) columns, or scikit-survival's structured array in either order."""
    usage = "y must have the two columns (time, event), such as data[['time', 'event']]"
    fields = getattr(getattr(y, "dtype", None), "names", None)
    shape = y.shape if hasattr(y, "shape") else as_array(y).shape
    if (len(fields) != 2) if fields else (shape[1:] != (2,)):
        raise ValueError(
            f"{usage}; it has {f'the fields {fields}' if fields else f'shape {shape}'}."
        )
    outcome = Table(y, "y")
    table.check_rows(y, outcome.n_rows, "y")
    time, event = (outcome.column(i, None if outcome.named else f"y[:, {i}]") for i in range(2))
    if fields and _is_indicator(time) and (y.dtype[0].kind == "b" or not _is_indicator(event)):
        time, event = event, time
    event.refuse_missing("The event column")
    if not _is_indicator(event):
        levels = event.as_categories().levels
        remedy = "Recode it as 1 or True for the event of interest, and 0 or False otherwise."
        if _is_indicator(time):
            remedy = f"It looks swapped with {time.name!r}: {usage}."
        elif levels == [1, 2]:
            remedy = "If it follows R's coding, where 2 is an event, pass (column == 2)."
        raise ValueError(
            f"The event column {event.name!r} must be 0/1 or Boolean, but has the values "
            f"{some(levels)}. {remedy}"
        )
    times = _read_times(time, "The time column", like)
    if entry is None:
        return FollowUp(time, event.values == 1, None, event.name)
    entries = _read_times(table.vector(entry, "entry"), "The entry time", time.units)
    problem = f"entry is after the exit time {time.name!r}"
    refuse_rows(entries > times, problem, "Give both on the same clock, or remove the rows.")
    return FollowUp(time, event.values == 1, entries, event.name)


def learn_periods(follow_up: FollowUp, grid: Any, peers: Peers) -> Periods:
    """From the end points, or their number, or by default from the times."""
    time, entry = follow_up.time, follow_up.entry
    distinct = distribution(time.values, np.ones(len(time.values)), peers)[0]
    origin = distinct[0] if time.units.kind == "date" else 0.0
    if entry is not None:
        origin = -peers.max(-entry.min())
    if grid is None and len(distinct) <= FEW_VALUES:
        ends = distinct
    elif grid is None or isinstance(grid, numbers.Number):
        n_periods: Any = DEFAULT_PERIODS if grid is None else grid
        check_integer(
            "grid, the number of periods (each takes memory per subject),", n_periods, 2, 10**4
        )
        ends = time.units.round_up(np.linspace(origin, distinct[-1], n_periods + 1)[1:])
    else:
        ends = read_vector(grid, "grid").complete("The end points", time.units)
        if len(ends) < 2 or (np.diff(ends) <= 0).any() or ends[0] < origin:
            raise ValueError(
                f"grid must be two or more increasing end points, from the start of follow-up "
                f"({time.units.restore(np.array([origin]))[0]}) on; got "
                f"{some(time.units.restore(ends))}."
            )
    if len(np.unique(ends)) < 2:
        raise ValueError(
            f"The time column {time.name!r} is constant, so there is only one period. Use "
            "TSBARTClassifier for whether the event happens."
        )
    within = distinct[distinct <= ends[-1]]
    return Periods(float(origin), ends, bool(np.isin(within, ends).all()))


def _is_indicator(column: Column) -> bool:
    return column.units.kind == "number" and bool(np.isin(column.values, (0, 1)).all())


def _read_times(column: Column, role: str, like: Units | None) -> Times:
    values = column.complete(role, like)
    if column.units.kind != "date":
        remedy = "Times count from the start of follow-up: correct or remove them."
        refuse_rows(values < 0, f"{role} {column.name!r} is negative", remedy)
    return values

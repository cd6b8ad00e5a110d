"""Survival outcomes, with their checks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tsbart_jax._checks import refuse_rows, some
from tsbart_jax._data.columns import Column, Units
from tsbart_jax._data.labels import label, match
from tsbart_jax._data.table import Table, as_array
from tsbart_jax._types import VectorLike

Times = Float[np.ndarray, " row"]
USAGE = "y must have the two columns (time, event), such as data[['time', 'event']]"


class FollowUp(NamedTuple):
    """Each row is watched after `entry` and up to `time`."""

    time: Column
    cause: Int[np.ndarray, " row"]  # counted from 1; 0 is censoring
    entry: Times | None
    event_name: Any
    time_name: Any = "time"  # for results, where `time.name` is for messages
    since: Times | None = None  # with interval censoring, the last time with no event yet

    @property
    def event(self) -> Bool[np.ndarray, " row"]:
        """Whether each row ends in an event of any cause."""
        return self.cause > 0

    @property
    def in_interval(self) -> Bool[np.ndarray, " row"]:
        """Whether each row's event is known only to lie after `since`, and by `time`."""
        return (
            np.zeros(len(self.cause), bool) if self.since is None else self.since < self.time.values
        )

    def take(self, rows: np.ndarray | slice) -> "FollowUp":
        """Some of the rows."""
        entry, since = (None if each is None else each[rows] for each in (self.entry, self.since))
        return self._replace(
            time=self.time.take(rows), cause=self.cause[rows], entry=entry, since=since
        )


def read_follow_up(
    table: Table,
    y: VectorLike,
    entry: VectorLike | None,
    like: Units | None = None,
    causes: Sequence[Any] = (),
) -> FollowUp:
    """(time, event) columns, or scikit-survival's structured array in either order."""
    (time, event), named = two_columns(table, y, USAGE)
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if (
        fields
        and _is_event(time, causes)
        and (np.asarray(y).dtype[0].kind == "b" or not _is_event(event, causes))
    ):
        time, event = event, time
    event.refuse_missing("The event column")
    cause = _causes(event, causes) if len(causes) else _events(event, time)
    times = read_times(time, "The time column", like)
    names = event.name, time.name if named else "time"
    if entry is None:
        return FollowUp(time, cause, None, *names)
    entries = read_entry(table, entry, time.units)
    problem = f"entry is after the exit time {time.name!r}"
    refuse_rows(entries > times, problem, "Give both on the same clock, or remove the rows.")
    return FollowUp(time, cause, entries, *names)


def two_columns(table: Table, y: VectorLike, usage: str) -> tuple[list[Column], bool]:
    """Those of `y`, and whether they came with names."""
    fields = getattr(getattr(y, "dtype", None), "names", None)
    shape = y.shape if hasattr(y, "shape") else as_array(y).shape
    if (len(fields) != 2) if fields else (shape[1:] != (2,)):
        raise ValueError(
            f"{usage}; it has {f'the fields {fields}' if fields else f'shape {shape}'}."
        )
    outcome = Table(y, "y")
    table.check_rows(y, outcome.n_rows, "y")
    names = [None if outcome.named else f"y[:, {i}]" for i in range(2)]
    return [outcome.column(i, name) for i, name in enumerate(names)], outcome.named


def read_entry(table: Table, entry: VectorLike | None, like: Units) -> Times:
    """One time for each row."""
    return read_times(table.vector(entry, "entry"), "The entry time", like)


def read_causes(causes: Any) -> list[Any]:
    """The setting, as a list that is empty without competing risks."""
    if causes is None:
        return []
    found = list(causes) if np.iterable(causes) and not isinstance(causes, str) else [causes]
    found = sorted(found, key=label) if isinstance(causes, set | frozenset) else found
    if not found or len(set(map(label, found))) < len(found):
        raise ValueError(f"causes must list distinct values of the event column; got {causes!r}.")
    return found


def _is_event(column: Column, causes: Sequence[Any] = ()) -> bool:
    if len(causes):
        return len(column.as_categories().levels) <= len(causes) + 1
    return column.units.kind == "number" and bool(np.isin(column.values, (0, 1)).all())


def _events(event: Column, time: Column) -> np.ndarray:
    if _is_event(event := event.as_ordered()):
        return event.values.astype(np.int8)
    levels = event.as_categories().levels
    remedy = (
        "If they are competing events, list those as causes=[...], and the one other value is "
        "censoring. Otherwise recode it as 1 or True for the event, and 0 or False for the rest."
    )
    if (
        event.units.kind == time.units.kind != "category"
        and not _is_event(time)
        and (event.values >= time.values).all()
    ):
        remedy = "If the two columns are the ends of intervals, set censoring='interval'."
    elif _is_event(time):
        remedy = f"It looks swapped with {time.name!r}: {USAGE}."
    elif levels == [1, 2]:
        remedy = "If it follows R's coding, where 2 is an event, pass (column == 2)."
    raise ValueError(
        f"The event column {event.name!r} must be 0/1 or Boolean, but has the values "
        f"{some(levels)}. {remedy}"
    )


def _causes(event: Column, causes: Sequence[Any]) -> np.ndarray:
    event = event.as_categories()
    number = np.array(match(event.levels, list(map(label, causes)))) + 1
    level = event.values.astype(np.int64)
    others = [event.levels[i] for i in np.unique(level) if not number[i]]
    if len(others) > 1:
        raise ValueError(
            f"The event column {event.name!r} has the values {some(others)} besides the causes "
            f"{some(causes)}, and only one can be censoring. Add the others to causes, or recode "
            "them."
        )
    return number.astype(np.int16)[level]


def read_times(column: Column, role: str, like: Units | None) -> Times:
    """None may be missing and, unless they are dates, none negative."""
    values = column.complete(role, like)
    if column.units.kind != "date":
        remedy = "Times count from the start of follow-up: correct or remove them."
        refuse_rows(values < 0, f"{role} {column.name!r} is negative", remedy)
    return values

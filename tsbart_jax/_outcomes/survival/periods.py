"""Periods, and how long each row is at risk in each."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tsbart_jax import _invariants as invariants
from tsbart_jax._data.columns import Units
from tsbart_jax._data.layout import FLOAT32, GOLDEN
from tsbart_jax._outcomes.survival.follow_up import FollowUp, Times
from tsbart_jax._stored import stored

STEPS = 1024  # to a period, so that rows with nearly equal times collapse


class Exposure(NamedTuple):
    """A row survives from `start` to `stop`, which count periods, and may then fail in `period`."""

    start: Times
    stop: Times
    period: Int[np.ndarray, " row"]
    event: Bool[np.ndarray, " row"]

    def take(self, rows: np.ndarray | slice) -> "Exposure":
        """Some of the rows."""
        return Exposure(*(by_row[rows] for by_row in self))

    def by_period(self, n_periods: int) -> Float[np.ndarray, "row period"]:
        """The share of each period that each row survives."""
        number = np.arange(n_periods)
        return (self.stop[:, None] - number).clip(0, 1) - (self.start[:, None] - number).clip(0, 1)

    def whole(self, copies: Float[np.ndarray, " row"]) -> "Exposure":
        """The mean over each row's copies, once each copy is rounded to whole periods.

        They round up in proportion to the part, which keeps the totals.
        """
        dither = np.arange(len(self.start)) * GOLDEN % 1
        start, stop = (np.floor(copies * end + dither) / copies for end in (self.start, self.stop))
        stop = np.where(self.event, self.period, stop)
        return self._replace(start=np.minimum(start, stop), stop=stop)


@stored("periods", "origin ends discrete zero resolution times")
@dataclass(frozen=True)
class Periods:
    """Period k runs from just after the end before it, or from `origin`, to `ends[k]`.

    Follow-up starts at `zero`, and nothing happens before `origin`. Release 0.1 had no `zero`, and
    counted a period as survived if it was watched at its midpoint.
    """

    origin: float
    ends: Float[np.ndarray, " period"]
    discrete: bool  # every training time is an end point, so nothing happens between them
    zero: float | None = None
    resolution: float = 0.0  # the usual gap before an event's time, in which the event fell
    times: Float[np.ndarray, " time"] = field(default_factory=lambda: np.empty(0))  # in training

    @property
    def edges(self) -> Float[np.ndarray, " edge"]:
        """The origin, then the end points."""
        return np.r_[self.origin, self.ends]

    @property
    def widths(self) -> Float[np.ndarray, " period"]:
        """The length of each period."""
        return np.diff(self.edges)

    @property
    def start(self) -> float:
        """Where plots begin: at `zero`, unless that would leave most of them empty."""
        if self.zero is None or self.origin - self.zero > self.ends[-1] - self.origin:
            return self.origin
        return min(self.zero, self.origin)

    @property
    def rates(self) -> bool:
        """Whether part of a period counts for its length, at a constant rate."""
        return not self.discrete and self.zero is not None

    def snap(self, times: Times) -> Times:
        """Times that only rounding keeps from an end point, on it."""
        return snapped(times, self.ends)

    def elapsed(self, times: Times) -> Times:
        """How many periods have passed by each time."""
        times = self.snap(times)
        if self.discrete:
            return np.searchsorted(self.ends, times, "right").astype(float)
        return np.interp(times, self.edges, np.arange(len(self.edges)))

    def log_widths(self, exposures: list[Exposure], units: Units) -> Times:
        """What turns each row's log density per period into one per unit of time, if subtracted.

        `exposures` has one for each cause. A chance, as in discrete time, has no unit.
        """
        logs = np.log(self.widths / units.day) if self.rates else np.zeros(len(self.ends))
        return np.sum([each.event * logs[each.period] for each in exposures], axis=0)

    def exposure(self, follow_up: FollowUp, cause: int = 1) -> Exposure:
        """To one cause. Follow-up past the last end point is censored there.

        In discrete time the causes take turns: a row that fails of a later one survives this one.
        """
        entry, first = follow_up.entry, self.zero is None
        time = follow_up.time.values if first else self.snap(follow_up.time.values)
        fails = follow_up.event & (time <= self.ends[-1])
        period = np.where(fails, np.searchsorted(self.ends, time), 0)
        if first:
            marks = self.ends if self.discrete else (self.edges[:-1] + self.ends) / 2
            stop = np.where(fails, period, np.searchsorted(marks, time, "right"))
            start = 0 * stop if entry is None else np.searchsorted(marks, entry, "right")
        else:
            stop = self.elapsed(time)
            start = 0 * stop if entry is None else self.elapsed(entry) * (entry > self.zero)
        if self.rates:
            watched = stop - np.maximum(start, period)
            stop = stop - fails * np.minimum(self.resolution / self.widths[period], watched) / 2
            start, stop = np.round(start * STEPS) / STEPS, np.round(stop * STEPS) / STEPS
        elif not first:
            stop = np.where(fails, period + (follow_up.cause > cause), stop)
        event = fails & (follow_up.cause == cause)
        return Exposure(1.0 * np.minimum(start, stop), 1.0 * stop, period * event, event)

    def without_data(self) -> "Periods":
        """Without the training times, but for the end points."""
        return replace(self, times=self.ends)

    def check_stored(self) -> None:
        """Every period ends after the one before it."""
        invariants.ascending(ends=self.ends)
        invariants.ascending(edges=self.edges, times=self.times, ties=True)
        invariants.finite(zero=self.zero)
        invariants.not_negative(resolution=self.resolution)


def snapped(values: Times, marks: Float[np.ndarray, " mark"]) -> Times:
    """Values within float32's rounding of one of the sorted marks, on it."""
    gaps = np.diff(marks)
    room = np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf]) / 100
    slack = np.minimum(FLOAT32 * np.abs(marks), room)
    nearest = np.searchsorted(marks[:-1] + gaps / 2, values)
    return np.where(np.abs(values - marks[nearest]) <= slack[nearest], marks[nearest], values)

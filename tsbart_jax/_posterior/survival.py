"""Predictions of a time to an event."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tsbart_jax._checks import check_between, some, warn
from tsbart_jax._data.follow_up import read_entry
from tsbart_jax._data.labels import label, match
from tsbart_jax._data.spells import read_subjects
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points
from tsbart_jax._posterior import groups, hazards, steps
from tsbart_jax._posterior.by_period import Rates, SurvivalPosterior
from tsbart_jax._posterior.curves import Curves
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._posterior.surface import BLOCK_BYTES, AtPoints, CurveDraws, Surface


def by_rates(
    posterior: SurvivalPosterior,
    table: Table,
    function: Callable[[Rates, slice], np.ndarray],
    *shape: int,
) -> np.ndarray:
    """An array of `shape` for each row, from a function of some rows' rates."""
    rates, design = posterior.rates(), posterior.schema.design(table)
    width = max(len(posterior.target.grid), *shape[:-1], 1)
    return posterior.surface.collect(
        design, lambda coefficients, rows: function(rates(coefficients), rows), shape, width
    )


def risk(posterior: SurvivalPosterior, X: Any) -> np.ndarray:
    """The mean share of the follow-up lost.

    In continuous time each period counts alike. By their lengths, a long tail with few events would
    decide the ranking.
    """
    periods = posterior.periods
    widths = np.ones(len(periods.ends)) if periods.rates else periods.widths
    # Loss starts at a period's midpoint, so an event in the last period counts for something.
    span = (widths + np.r_[widths[1:], 0]) / 2 / widths.sum()
    ends = np.arange(1.0, len(widths) + 1)

    def lost(rates: Rates, rows: slice) -> np.ndarray:
        return -np.expm1(-hazards.cumulative(np.sum(rates, axis=0), ends)).mean(-1) @ span

    return by_rates(posterior, Table(X), lost)


def hazard(
    posterior: SurvivalPosterior, X: Any, level: float, control_fraction: float, cause: Any
) -> Curves:
    """The chance in each period, with its odds multiplied by the fraction."""
    if control_fraction != 1:
        check_between("control_fraction, unless it is 1,", control_fraction, 0, 1)
    number = None if cause is None else _cause(posterior, cause)

    def chance(rates: Rates) -> CurveDraws:
        sampled = -np.expm1(-np.sum(rates, axis=0))
        # Events of every cause were all kept, so only the survivors stand for more.
        of_any = control_fraction * sampled / (1 - (1 - control_fraction) * sampled)
        if number is None:
            return of_any
        return of_any * hazards.share(posterior.periods, rates, number)

    table, ends, rates = Table(X), posterior.target.grid, posterior.rates()
    check_first_event(posterior, table)
    labels = posterior.labels_of_means(table, ends, "" if cause is None else f"{cause}: ")
    return posterior.summarise(table, ends, level, lambda c: chance(rates(c)), labels)


def survival(
    posterior: SurvivalPosterior,
    X: Any,
    times: Any,
    level: float,
    given: Any,
    entry: Any,
    subject: Any,
) -> Curves:
    """P(T > t), or P(T > t | T > given)."""
    points, (since, clause) = posterior.times(times), _given(posterior, given)
    elapsed, quantity = posterior.periods.elapsed(points), f"probability of survival{clause}"
    if subject is not None:
        return _along_paths(posterior, Table(X), points, level, since, entry, subject, quantity)
    if entry is not None:
        raise ValueError(
            "entry= gives the starts of spells, and needs subject=. For a late start, use given=."
        )

    def alive(rates: Rates) -> CurveDraws:
        return np.exp(-hazards.cumulative(np.sum(rates, axis=0), elapsed, since))

    return _curves(posterior, X, points, level, alive, quantity)


def incidence(
    posterior: SurvivalPosterior, X: Any, cause: Any, times: Any, level: float, given: Any
) -> Curves:
    """The chance of the cause by each time."""
    periods, number = posterior.periods, _cause(posterior, cause)
    points, (since, clause) = posterior.times(times), _given(posterior, given)
    elapsed = periods.elapsed(points)

    def chance(rates: Rates) -> CurveDraws:
        return hazards.incidence(periods, rates, number, elapsed, since)

    return _curves(posterior, X, points, level, chance, f"{cause}: cumulative incidence{clause}")


def rmst(posterior: SurvivalPosterior, X: Any, times: Any, level: float) -> Curves:
    """The mean time alive up to each time."""
    points, day = posterior.times(times), posterior.target.units.day

    def alive(rates: Rates) -> CurveDraws:
        return hazards.time_alive(posterior.periods, np.sum(rates, axis=0), points) / day

    return _curves(posterior, X, points, level, alive, "mean time alive" + " (days)" * (day != 1))


def event_count(posterior: SurvivalPosterior, X: Any, times: Any, level: float) -> Curves:
    """The expected number of events by each time, for a subject who stays at risk."""
    table, points = Table(X), posterior.times(times)
    elapsed = posterior.periods.elapsed(points)

    def chances(surface: Surface, position: Points) -> AtPoints:
        probits = groups.curves(surface, posterior.link, position)
        return lambda coefficients: posterior.link.mean(probits(coefficients))

    by_cause = posterior.for_each_cause(groups.mean_rates if posterior.periods.rates else chances)

    def count(coefficients: np.ndarray) -> CurveDraws:
        each = np.array(by_cause(coefficients))
        per_period = each.sum(0) if posterior.periods.rates else 1 - np.prod(1 - each, 0)
        return hazards.cumulative(per_period, elapsed)

    labels = posterior.labels(table, "expected number of events")
    return posterior.summarise(table, points, level, count, labels)


def check_first_event(posterior: SurvivalPosterior, table: Table) -> None:
    """Where events recur, an average hazard is easily taken for everyone's rate."""
    if posterior.recurrent and (names := list(posterior.schema.groupings)):
        marks = posterior.schema.design(table).marks
        if not all(marks[name].all() for name in names):
            warn(
                "Events recur in these data. With no known group, this is the hazard of a first "
                "event, which falls as the prone have theirs, even if no one's rate does. For all "
                "the events, use predict_event_count."
            )


def step_functions(
    posterior: SurvivalPosterior, X: Any, as_hazard: bool, return_array: bool
) -> np.ndarray:
    """Mean survival at the training times, or the cumulative hazard that gives it."""
    periods, table = posterior.periods, Table(X)
    times, rate = np.union1d(periods.ends, periods.times), posterior.total_rate()
    elapsed = periods.elapsed(times)
    values = posterior.surface.collect(
        posterior.schema.design(table),
        lambda coefficients, _: np.exp(-hazards.cumulative(rate(coefficients), elapsed)).mean(-1),
        (len(times),),
        len(times),
    )
    values = -np.log(np.maximum(values, 1e-300)) if as_hazard else values
    return (
        values
        if return_array
        else steps.functions(times, values, posterior.target.units, 1.0 - as_hazard)
    )


def _curves(
    posterior: SurvivalPosterior,
    X: Any,
    points: Points,
    level: float,
    draws: Callable[[Rates], CurveDraws],
    quantity: str,
) -> Curves:
    table, rates = Table(X), posterior.rates()
    labels = posterior.labels(table, quantity)
    return posterior.summarise(
        table, points, level, lambda coefficients: draws(rates(coefficients)), labels
    )


def _given(posterior: SurvivalPosterior, given: Any) -> tuple[float, str]:
    if given is None:
        return 0.0, ""
    start = posterior.times(given, "given")
    if len(start) != 1:
        raise ValueError(f"given must be one time, but has {len(start)}. Call once for each.")
    return float(posterior.periods.elapsed(start)[0]), f", given survival to {given}"


def _cause(posterior: SurvivalPosterior, cause: Any) -> int:
    causes = posterior.causes
    if not causes:
        raise ValueError(
            "This model has no competing causes. Fit it with causes=[...], or use predict_survival."
        )
    if (number := match([cause], list(map(label, causes)))[0]) < 0:
        raise ValueError(f"cause must be one of the model's causes, {some(causes)}; got {cause!r}.")
    return number


def _along_paths(
    posterior: SurvivalPosterior,
    table: Table,
    points: Points,
    level: float,
    since: float,
    entry: Any,
    subject: Any,
    quantity: str,
) -> Curves:
    """A subject's first spell reaches back to the origin, and their last has no end."""
    check_between("level", level, 0, 1)
    periods, surface = posterior.periods, posterior.surface
    subjects = read_subjects(table, subject, entry)
    start = read_entry(table, entry, posterior.target.units)
    order = subjects.order(start)
    first = np.r_[True, np.diff(subjects.number[order]) > 0]
    twins = order[1:][~first[1:] & (np.diff(start[order]) == 0)]
    subjects.refuse(twins, "Spells overlap, with one start,", "Keep one row for each start.")
    start = np.where(first, 0, periods.elapsed(start[order]))
    stop = np.where(np.r_[first[1:], True], len(periods.ends), np.r_[start[1:], 0])
    design, total_rate = posterior.schema.design(table).take(order), posterior.total_rate()
    elapsed = periods.elapsed(points)

    def of_spells(spells: slice) -> np.ndarray:
        def cumulative_hazards(coefficients: np.ndarray, rows: slice) -> np.ndarray:
            spans = zip(
                total_rate(coefficients), start[spells][rows], stop[spells][rows], strict=True
            )
            each = [
                hazards.cumulative(r[None], np.minimum(elapsed, b), max(a, since))
                for r, a, b in spans
            ]
            return np.concatenate(each)

        shape = len(points), surface.n_draws
        totals = surface.collect(design.take(spells), cumulative_hazards, shape, len(periods.ends))
        return mean_and_band(np.exp(-np.add.reduceat(totals, np.flatnonzero(first[spells]))), level)

    heads = np.flatnonzero(first)
    at_once = max(BLOCK_BYTES // (8 * len(points) * surface.n_draws), 1)
    cuts = np.r_[heads[np.unique(heads // at_once, return_index=True)[1]], len(order)]
    summary = np.concatenate([of_spells(slice(a, b)) for a, b in itertools.pairwise(cuts)])
    return posterior.result(
        summary, points, replace(posterior.labels(table, quantity), rows=np.array(subjects.labels))
    )

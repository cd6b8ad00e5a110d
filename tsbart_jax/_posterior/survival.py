"""Predictions of a time to an event."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tsbart_jax._checks import check_between, some
from tsbart_jax._data.follow_up import read_entry
from tsbart_jax._data.labels import label, match
from tsbart_jax._data.spells import read_subjects
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._data.target import Points
from tsbart_jax._posterior import hazards, steps
from tsbart_jax._posterior.curves import Curves
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._posterior.surface import BLOCK_BYTES, CurveDraws

Rates = list[CurveDraws]


def by_rates(
    posterior: Posterior, table: Table, function: Callable[[Rates, slice], np.ndarray], *shape: int
) -> np.ndarray:
    """An array of `shape` for each row, from a function of some rows' rates."""
    rates, design = posterior.rates(posterior.target.grid), posterior.schema.design(table)
    width = max(len(posterior.target.grid), *shape[:-1], 1)
    return posterior.surface.collect(
        design, lambda own, rows: function(rates(own), rows), shape, width
    )


def risk(posterior: Posterior, X: Any) -> np.ndarray:
    """The mean share of the follow-up lost.

    In continuous time each period counts alike. By their lengths, a long tail with few events would
    decide the ranking.
    """
    periods = posterior.outcome.periods
    widths = np.ones(len(periods.ends)) if periods.rates else periods.widths
    # Loss starts at a period's midpoint, so an event in the last period counts for something.
    span = (widths + np.r_[widths[1:], 0]) / 2 / widths.sum()
    ends = np.arange(1.0, len(widths) + 1)

    def lost(rates: Rates, rows: slice) -> np.ndarray:
        return -np.expm1(-hazards.cumulative(np.sum(rates, axis=0), ends)).mean(-1) @ span

    return by_rates(posterior, Table(X), lost)


def hazard(
    posterior: Posterior, X: Any, level: float, control_fraction: float, cause: Any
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
        return of_any * hazards.share(posterior.outcome.periods, rates, number)

    ends, quantity = posterior.target.grid, posterior.outcome.quantity
    curves = _curves(
        posterior, X, ends, level, chance, quantity if cause is None else f"{cause}: {quantity}"
    )
    return replace(curves, _labels=replace(curves._labels, widths=posterior.widths(ends)))


def survival(
    posterior: Posterior, X: Any, times: Any, level: float, given: Any, entry: Any, subject: Any
) -> Curves:
    """P(T > t), or P(T > t | T > given)."""
    points, (since, clause) = read_times(posterior, times), _given(posterior, given)
    elapsed, quantity = (
        posterior.outcome.periods.elapsed(points),
        f"probability of survival{clause}",
    )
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
    posterior: Posterior, X: Any, cause: Any, times: Any, level: float, given: Any
) -> Curves:
    """The chance of the cause by each time."""
    periods, number = posterior.outcome.periods, _cause(posterior, cause)
    points, (since, clause) = read_times(posterior, times), _given(posterior, given)
    elapsed = periods.elapsed(points)

    def chance(rates: Rates) -> CurveDraws:
        return hazards.incidence(periods, rates, number, elapsed, since)

    return _curves(posterior, X, points, level, chance, f"{cause}: cumulative incidence{clause}")


def rmst(posterior: Posterior, X: Any, times: Any, level: float) -> Curves:
    """The mean time alive up to each time."""
    points, day = read_times(posterior, times), posterior.target.units.day

    def alive(rates: Rates) -> CurveDraws:
        return hazards.time_alive(posterior.outcome.periods, np.sum(rates, axis=0), points) / day

    return _curves(posterior, X, points, level, alive, "mean time alive" + " (days)" * (day != 1))


def step_functions(posterior: Posterior, X: Any, as_hazard: bool, return_array: bool) -> np.ndarray:
    """Mean survival at the training times, or the cumulative hazard that gives it."""
    periods, table = posterior.outcome.periods, Table(X)
    times, rates = np.union1d(periods.ends, periods.times), posterior.rates(periods.ends)
    elapsed = periods.elapsed(times)
    values = posterior.surface.collect(
        posterior.schema.design(table),
        lambda own, _: np.exp(-hazards.cumulative(np.sum(rates(own), axis=0), elapsed)).mean(-1),
        (len(times),),
        len(times),
    )
    values = -np.log(np.maximum(values, 1e-300)) if as_hazard else values
    return (
        values
        if return_array
        else steps.functions(times, values, posterior.target.units, 1.0 - as_hazard)
    )


def read_times(posterior: Posterior, times: Any, name: str = "times") -> Points:
    """By default the periods' ends."""
    target = posterior.target
    if times is None:
        return target.grid
    values = read_vector(times, name).complete("The argument", target.units)
    late = posterior.outcome.periods.snap(values) > target.grid[-1]
    bad = late | ((values < 0) & (target.units.kind != "date"))
    if bad.any() or not len(values):
        raise ValueError(
            f"{name} must be from the start of follow-up to the end of the last period, "
            f"{target.units.present(target.grid)[-1]}; got "
            f"{some(target.units.present(values[bad]))}. The model has no hazard outside that "
            "range."
        )
    return values


def _curves(
    posterior: Posterior,
    X: Any,
    points: Points,
    level: float,
    draws: Callable[[Rates], CurveDraws],
    quantity: str,
) -> Curves:
    table, rates = Table(X), posterior.rates(posterior.target.grid)
    labels = posterior.labels(table, quantity)
    return posterior.summarise(table, points, level, lambda own: draws(rates(own)), labels)


def _given(posterior: Posterior, given: Any) -> tuple[float, str]:
    if given is None:
        return 0.0, ""
    start = read_times(posterior, given, "given")
    if len(start) != 1:
        raise ValueError(f"given must be one time, but has {len(start)}. Call once for each.")
    return float(posterior.outcome.periods.elapsed(start)[0]), f", given survival to {given}"


def _cause(posterior: Posterior, cause: Any) -> int:
    causes = posterior.outcome.causes
    if not causes:
        raise ValueError(
            "This model has no competing causes. Fit it with causes=[...], or use predict_survival."
        )
    if (number := match([cause], list(map(label, causes)))[0]) < 0:
        raise ValueError(f"cause must be one of the model's causes, {some(causes)}; got {cause!r}.")
    return number


def _along_paths(
    posterior: Posterior,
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
    periods, surface = posterior.outcome.periods, posterior.surface
    subjects, start = (
        read_subjects(table, subject, entry),
        read_entry(table, entry, posterior.target.units),
    )
    order = subjects.order(start)
    first = np.r_[True, np.diff(subjects.number[order]) > 0]
    twins = order[1:][~first[1:] & (np.diff(start[order]) == 0)]
    subjects.refuse(twins, "Spells overlap, with one start,", "Keep one row for each start.")
    start = np.where(first, 0, periods.elapsed(start[order]))
    stop = np.where(np.r_[first[1:], True], len(periods.ends), np.r_[start[1:], 0])
    design, rates, elapsed = (
        posterior.schema.design(table).take(order),
        posterior.rates(periods.ends),
        periods.elapsed(points),
    )

    def of_spells(spells: slice) -> np.ndarray:
        def each(own: np.ndarray, rows: slice) -> np.ndarray:
            spans = zip(
                np.sum(rates(own), axis=0), start[spells][rows], stop[spells][rows], strict=True
            )
            return np.concatenate(
                [
                    hazards.cumulative(rate[None], np.minimum(elapsed, b), max(a, since))
                    for rate, a, b in spans
                ]
            )

        totals = surface.collect(
            design.take(spells), each, (len(points), surface.n_draws), len(periods.ends)
        )
        return mean_and_band(np.exp(-np.add.reduceat(totals, np.flatnonzero(first[spells]))), level)

    heads, at_once = (
        np.flatnonzero(first),
        max(BLOCK_BYTES // (8 * len(points) * surface.n_draws), 1),
    )
    cuts = np.r_[heads[np.unique(heads // at_once, return_index=True)[1]], len(order)]
    summary = np.concatenate([of_spells(slice(a, b)) for a, b in itertools.pairwise(cuts)])
    return posterior.result(
        summary, points, replace(posterior.labels(table, quantity), rows=np.array(subjects.labels))
    )

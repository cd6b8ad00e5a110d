"""Predictions of a time to an event."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points
from tsbart_jax._outcomes.survival import hazards, steps
from tsbart_jax._outcomes.survival.follow_up import read_entry
from tsbart_jax._outcomes.survival.posterior import Rates, SurvivalPosterior
from tsbart_jax._outcomes.survival.spells import read_subjects
from tsbart_jax._posterior.bands import Band, Support
from tsbart_jax._posterior.surface import BLOCK_BYTES, Coefficients, CurveDraws
from tsbart_jax._results.curves import Curves
from tsbart_jax._results.labels import Labels
from tsbart_jax._types import TableLike, VectorLike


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


def risk(posterior: SurvivalPosterior, X: TableLike) -> np.ndarray:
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


def survival(
    posterior: SurvivalPosterior,
    X: TableLike,
    times: VectorLike | None,
    band: Band,
    given: VectorLike | None,
    entry: VectorLike | None,
    subject: VectorLike | None,
) -> Curves:
    """P(T > t), or P(T > t | T > given)."""
    points, (since, clause) = posterior.times(times), _given(posterior, given)
    table, elapsed, band = Table(X), posterior.periods.elapsed(points), band.on(Support.CHANCE)
    labels = labels_from_origin(
        posterior, table, points, f"probability of survival{clause}", first=1
    )
    if subject is not None:
        return _along_paths(posterior, table, points, band, since, entry, subject, labels)
    if entry is not None:
        raise ValueError(
            "entry= gives the starts of spells, and needs subject=. For a late start, use given=."
        )

    rate = posterior.total_rate()

    def alive(coefficients: Coefficients) -> CurveDraws:
        return np.exp(-hazards.cumulative(rate(coefficients), elapsed, since))

    return posterior.summarise(table, points, band, alive, labels)


def incidence(
    posterior: SurvivalPosterior,
    X: TableLike,
    times: VectorLike | None,
    band: Band,
    given: VectorLike | None,
) -> Curves:
    """The chance of the chosen cause by each time."""
    table, periods, rates, cause = Table(X), posterior.periods, posterior.rates(), posterior.chosen
    assert cause is not None
    points, (since, clause) = posterior.times(times), _given(posterior, given)
    elapsed = periods.elapsed(points)

    def chance(coefficients: Coefficients) -> CurveDraws:
        return hazards.incidence(periods, rates(coefficients), cause, elapsed, since)

    labels = labels_from_origin(
        posterior, table, points, posterior.named(f"cumulative incidence{clause}")
    )
    return posterior.summarise(table, points, band.on(Support.CHANCE), chance, labels)


def rmst(
    posterior: SurvivalPosterior, X: TableLike, times: VectorLike | None, band: Band
) -> Curves:
    """The mean time alive up to each time."""
    posterior.times(times)  # so that an error names this argument
    table, (points, alive, quantity) = Table(X), posterior.compared_along(times, "rmst")
    periods = posterior.periods
    first = 0.0 if periods.start == periods.zero else None
    timeline = posterior.from_origin(points, first, smooth=True)
    labels = replace(posterior.labels(table, quantity), timeline=timeline)
    return posterior.summarise(table, points, band, alive, labels)


def step_functions(
    posterior: SurvivalPosterior, X: TableLike, as_hazard: bool, return_array: bool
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


def labels_from_origin(
    posterior: SurvivalPosterior, table: Table, points: Points, quantity: str, first: float = 0
) -> Labels:
    """For a quantity that is `first` at the start of follow-up."""
    return replace(posterior.labels(table, quantity), timeline=posterior.from_origin(points, first))


def _given(posterior: SurvivalPosterior, given: VectorLike | None) -> tuple[float, str]:
    if given is None:
        return 0.0, ""
    start = posterior.times(given, "given")
    if len(start) != 1:
        raise ValueError(f"given must be one time, but has {len(start)}. Call once for each.")
    return float(posterior.periods.elapsed(start)[0]), f", given survival to {given}"


def _along_paths(
    posterior: SurvivalPosterior,
    table: Table,
    points: Points,
    band: Band,
    since: float,
    entry: VectorLike | None,
    subject: VectorLike | None,
    labels: Labels,
) -> Curves:
    """A subject's first spell reaches back to the origin, and their last has no end."""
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
        return band.summarise(np.exp(-np.add.reduceat(totals, np.flatnonzero(first[spells]))))

    heads = np.flatnonzero(first)
    at_once = max(BLOCK_BYTES // (8 * len(points) * surface.n_draws), 1)
    cuts = np.r_[heads[np.unique(heads // at_once, return_index=True)[1]], len(order)]
    summary = np.concatenate([of_spells(slice(a, b)) for a, b in itertools.pairwise(cuts)])
    labels = replace(labels, rows=np.array(subjects.labels), row_names=None)
    return posterior.result(summary, points, labels)

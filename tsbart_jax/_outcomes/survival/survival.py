"""Predictions of a time to an event."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points
from tsbart_jax._outcomes.survival import hazards, steps
from tsbart_jax._outcomes.survival.follow_up import read_entry
from tsbart_jax._outcomes.survival.posterior import Rates, SurvivalPosterior
from tsbart_jax._outcomes.survival.spells import read_subjects
from tsbart_jax._posterior.bands import N_STATISTICS, Band, Support
from tsbart_jax._posterior.surface import BLOCK_BYTES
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


class Start(NamedTuple):
    """The time that each row is known to have reached with no event."""

    times: Points
    elapsed: Points  # periods, by then
    clause: str  # for a label

    @staticmethod
    def of(posterior: SurvivalPosterior, table: Table, given: VectorLike | None) -> "Start":
        """From one time or one for each row. With none, it is 0, or for dates the first."""
        periods = posterior.periods
        if given is None:
            origin = periods.origin if periods.zero is None else periods.zero
            first = origin if posterior.target.units.kind == "date" else 0.0
            return Start(np.full(table.n_rows, first), np.zeros(table.n_rows), "")
        times, clause = posterior.times(given, "given"), ", given survival to each row's start"
        if len(times) == 1:
            clause = f", given survival to {posterior.target.describe(times)[0]}"
        elif len(times) != table.n_rows:
            raise ValueError(
                f"given must be one time, or one for each of the {table.n_rows:,} rows, but has "
                f"{len(times):,}."
            )
        else:
            table.check_rows(given, len(times), "given")
        times = np.broadcast_to(times, table.n_rows)
        return Start(times, periods.elapsed(times), clause)


def from_each_start(
    posterior: SurvivalPosterior,
    table: Table,
    start: Start,
    summarise: Callable[[Rates, int], np.ndarray],
    n_points: int,
) -> np.ndarray:
    """Each row's summaries. `summarise` gets rows that share a start, and the number of one."""

    def of_rows(rates: Rates, rows: slice) -> np.ndarray:
        cuts = np.flatnonzero(np.diff(start.times[rows])) + 1
        runs = itertools.pairwise([0, *cuts, len(rates[0])])
        return np.concatenate([summarise([r[a:b] for r in rates], rows.start + a) for a, b in runs])

    return by_rates(posterior, table, of_rows, n_points, N_STATISTICS)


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
    table, points, band = Table(X), posterior.times(times), band.on(Support.CHANCE)
    start, elapsed = Start.of(posterior, table, given), posterior.periods.elapsed(points)
    quantity = f"probability of survival{start.clause}"
    labels = labels_from_origin(posterior, table, points, quantity, first=1)
    if subject is not None:
        return _along_paths(posterior, table, points, band, start.elapsed, entry, subject, labels)
    if entry is not None:
        raise ValueError(
            "entry= gives the starts of spells, and needs subject=. For a late start, use given=."
        )

    def alive(rates: Rates, row: int) -> np.ndarray:
        total = functools.reduce(np.add, rates)
        return band.summarise(np.exp(-hazards.cumulative(total, elapsed, start.elapsed[row])))

    return posterior.result(
        from_each_start(posterior, table, start, alive, len(points)), points, labels
    )


def incidence(
    posterior: SurvivalPosterior,
    X: TableLike,
    times: VectorLike | None,
    band: Band,
    given: VectorLike | None,
) -> Curves:
    """The chance of the chosen cause by each time."""
    table, periods, points, cause = (
        Table(X),
        posterior.periods,
        posterior.times(times),
        posterior.chosen,
    )
    assert cause is not None
    start, elapsed = Start.of(posterior, table, given), periods.elapsed(points)

    def chance(rates: Rates, row: int) -> np.ndarray:
        draws = hazards.incidence(periods, rates, cause, elapsed, start.elapsed[row])
        return band.on(Support.CHANCE).summarise(draws)

    quantity = posterior.named(f"cumulative incidence{start.clause}")
    summary = from_each_start(posterior, table, start, chance, len(points))
    return posterior.result(summary, points, labels_from_origin(posterior, table, points, quantity))


def rmst(
    posterior: SurvivalPosterior,
    X: TableLike,
    times: VectorLike | None,
    band: Band,
    given: VectorLike | None,
) -> Curves:
    """The mean time alive up to each time: from the start of follow-up, or from `given`."""
    posterior.times(times)  # so that an error names this argument
    table, (points, alive, quantity) = Table(X), posterior.compared_along(times, "rmst")
    periods, start = posterior.periods, Start.of(posterior, table, given)
    first = 0.0 if periods.start == periods.zero else None
    timeline = posterior.from_origin(points, first, smooth=True)
    labels = replace(posterior.labels(table, quantity + start.clause), timeline=timeline)
    if given is None:
        return posterior.summarise(table, points, band, alive, labels)

    def still_to_come(rates: Rates, row: int) -> np.ndarray:
        # Earlier periods are left out, lest the chance of getting so far round to 0.
        since, elapsed = start.times[row], start.elapsed[row]
        rate = np.sum(rates, axis=0) * (np.arange(len(periods.ends)) >= int(elapsed))[:, None]
        areas = hazards.time_alive(periods, rate, np.r_[since, np.maximum(points, since)])
        survived = np.exp(-hazards.cumulative(rate, np.array([elapsed])))
        return band.summarise((areas[:, 1:] - areas[:, :1]) / survived / posterior.target.units.day)

    summary = from_each_start(posterior, table, start, still_to_come, len(points))
    return posterior.result(summary, points, labels)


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


def _along_paths(
    posterior: SurvivalPosterior,
    table: Table,
    points: Points,
    band: Band,
    given: Points,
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
    start, since = np.where(first, 0, periods.elapsed(start[order])), given[order]
    changes = order[1:][~first[1:] & (np.diff(since) != 0)]
    subjects.refuse(changes, "given changes", "Give all of a subject's spells the same.")
    stop = np.where(np.r_[first[1:], True], len(periods.ends), np.r_[start[1:], 0])
    design, total_rate = posterior.schema.design(table).take(order), posterior.total_rate()
    elapsed = periods.elapsed(points)

    def of_spells(spells: slice) -> np.ndarray:
        def cumulative_hazards(coefficients: np.ndarray, rows: slice) -> np.ndarray:
            spans = zip(
                total_rate(coefficients),
                np.maximum(start, since)[spells][rows],
                stop[spells][rows],
                strict=True,
            )
            each = [hazards.cumulative(r[None], np.minimum(elapsed, b), a) for r, a, b in spans]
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

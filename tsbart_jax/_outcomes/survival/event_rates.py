"""How fast events come: the chance in each period, and the rate per unit of time."""

from dataclasses import replace

import numpy as np

from tsbart_jax._checks import check_between, warn
from tsbart_jax._data.table import Table
from tsbart_jax._outcomes.survival.posterior import Rates, SurvivalPosterior
from tsbart_jax._outcomes.survival.survival import by_rates
from tsbart_jax._posterior.bands import N_STATISTICS, Band, Support
from tsbart_jax._posterior.surface import Coefficients, CurveDraws
from tsbart_jax._results.curves import Curves
from tsbart_jax._results.labels import Shown, per_unit
from tsbart_jax._types import TableLike, VectorLike


def hazard(
    posterior: SurvivalPosterior, X: TableLike, band: Band, control_fraction: float
) -> Curves:
    """The chance in each period, with its odds multiplied by the fraction."""
    if control_fraction != 1:
        check_between("control_fraction, unless it is 1,", control_fraction, 0, 1)
    table, target = Table(X), posterior.target
    _check_first_event(posterior, table)
    labels = posterior.labels_of_means(table, target.grid)
    lengths = labels.widths  # only if they differ

    def summaries(rates: Rates, rows: slice) -> np.ndarray:
        total, share = np.sum(rates, axis=0), posterior.share(rates)
        # Events of every cause were all kept, so only the survivors stand for more.
        weight = -np.expm1(-total) * control_fraction + np.exp(-total)
        chance = -np.expm1(-total) * control_fraction / weight
        found = [band.on(Support.CHANCE).summarise(chance * share)]
        if lengths is not None:
            rate = (total + np.log(weight)) * share / lengths[:, None]
            found.append(band.on(Support.POSITIVE).summarise(rate))
        return np.stack(found, 1)

    shape = 1 + (lengths is not None), len(target.grid), N_STATISTICS
    summary = by_rates(posterior, table, summaries, *shape)
    if lengths is not None:
        starts = target.units.present(posterior.periods.edges[:-1])
        shown = Shown(f"{labels.rate} {per_unit(starts, labels.target)}", summary[:, 1, :, :3])
        more = {"start": starts, "rate": summary[:, 1, :, 0]}
        labels = replace(labels, shown=shown, more_columns=more)
    return posterior.result(summary[:, 0], target.grid, labels)


def rate(
    posterior: SurvivalPosterior, X: TableLike, times: VectorLike | None, band: Band
) -> Curves:
    """Events per unit of time, in the period of each time."""
    table, points, periods = Table(X), posterior.times(times), posterior.periods
    _check_first_event(posterior, table)
    rates, wanted, lengths = posterior.rates(), posterior.period_of(points), posterior.lengths
    # The first period stands for a short gap before it. Earlier than that, nothing happens.
    begun = points >= periods.origin - periods.widths[0]
    per_length = (begun / lengths[wanted])[:, None]

    def per_time(coefficients: Coefficients) -> CurveDraws:
        each = rates(coefficients)
        return (np.sum(each, axis=0) * posterior.share(each))[:, wanted] * per_length

    timeline = posterior.timeline(points)
    labels = posterior.labels(table, None)
    quantity = posterior.named(f"hazard rate {per_unit(timeline.times, labels.target)}")
    labels = replace(labels, quantity=quantity, timeline=timeline)
    return posterior.summarise(table, points, band.on(Support.POSITIVE), per_time, labels)


def _check_first_event(posterior: SurvivalPosterior, table: Table) -> None:
    """Where events recur, an average hazard is easily taken for everyone's rate."""
    if posterior.recurrent and (names := posterior.schema.clusters):
        marks = posterior.schema.design(table).marks
        if not all(marks[name].all() for name in names):
            warn(
                "Events recur in these data. With no known group, this is the hazard of a first "
                "event, which falls as the prone have theirs, even if no one's rate does. For all "
                "the events, use predict_event_count."
            )

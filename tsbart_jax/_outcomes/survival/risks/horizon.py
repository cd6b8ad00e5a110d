"""The chance of an event within so long of each row's own starting time."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from tsbart_jax._checks import refuse_rows, some, warn
from tsbart_jax._data.columns import Units
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._data.target import Points
from tsbart_jax._outcomes.survival import hazards
from tsbart_jax._outcomes.survival.posterior import Rates, SurvivalPosterior
from tsbart_jax._outcomes.survival.survival import Start, from_each_start
from tsbart_jax._posterior.bands import Band, Support
from tsbart_jax._results.curves import Curves
from tsbart_jax._types import TableLike, VectorLike


def read_horizon(posterior: SurvivalPosterior, horizon: VectorLike) -> tuple[Points, Any]:
    """Lengths of time, in the model's numbers and in the user's type."""
    column, kind = read_vector(horizon, "horizon"), posterior.target.units.kind
    lengths = column.complete("The argument", Units("number" if kind == "number" else "duration"))
    if not len(lengths) or (lengths < 0).any():
        raise ValueError(
            f"horizon must hold lengths of time, such as 10 for ten years; got {some(lengths)}."
        )
    return lengths, column.units.present(lengths)


def risk_summaries(
    posterior: SurvivalPosterior, table: Table, lengths: Points, start: Start, band: Band
) -> Float[np.ndarray, "row horizon statistic"]:
    """Of the chosen cause, allowing for the others, or else of an event of any."""
    periods, units, cause = posterior.periods, posterior.target.units, posterior.chosen
    ends = periods.snap(start.times[:, None] + lengths)
    refuse_rows(
        (ends > periods.ends[-1]).any(1),
        f"The horizon ends after the last period, at {units.present(periods.ends[-1:])[0]},",
        "The model has no hazard there. Shorten the horizon, or leave out rows that start so late.",
    )

    def of_rows(rates: Rates, row: int) -> np.ndarray:
        elapsed, since = periods.elapsed(ends[row]), start.elapsed[row]
        if cause is None:
            chance = -np.expm1(-hazards.cumulative(np.sum(rates, axis=0), elapsed, since))
        else:
            chance = hazards.incidence(periods, rates, cause, elapsed, since)
        return band.on(Support.CHANCE).summarise(chance)

    return from_each_start(posterior, table, start, of_rows, len(lengths))


def risk_within(
    posterior: SurvivalPosterior,
    X: TableLike,
    horizon: VectorLike,
    given: VectorLike | None,
    band: Band,
) -> Curves:
    """A curve over the horizons for each row."""
    table, (lengths, shown) = Table(X), read_horizon(posterior, horizon)
    start, first = Start.of(posterior, table, given), posterior.periods.zero or 0
    if given is None and start.times[0] + lengths.max() <= first:
        warn(
            f"No one was followed before {posterior.target.describe(np.array([first]))[0]}, so the "
            "risk within this horizon of time 0 is 0. Pass each row's own starting time as given=."
        )
    summary = risk_summaries(posterior, table, lengths, start, band)
    labels = posterior.labels(table, posterior.named(f"risk within the horizon{start.clause}"))
    mean, lower, upper, median = np.moveaxis(summary, -1, 0).copy()
    return Curves(shown, mean, lower, upper, replace(labels, target="horizon"), median)

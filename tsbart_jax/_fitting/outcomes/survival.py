"""A time to an event."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tsbart_jax._data.columns import Column
from tsbart_jax._data.layout import group
from tsbart_jax._data.outcomes import check_weights
from tsbart_jax._data.peers import ALONE
from tsbart_jax._data.periods import DEFAULT_PERIODS, Periods, learn_periods, read_follow_up
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.schema import Points, Schema, Target, learn_schema
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._fitting.outcomes.base import Outcome, Reading
from tsbart_jax._fitting.probit import arrange_probit, choose_sampler
from tsbart_jax._fitting.settings import Settings, period_of, resolve_kernel
from tsbart_jax._memory import require_memory
from tsbart_jax._model.axis import Axis
from tsbart_jax._stored import stored


@stored("survival outcome", "periods")
@dataclass(frozen=True)
class Survival(Outcome):
    """The mean is a period's hazard."""

    estimator, further, by_period = "TSBARTSurvival", ("entry",), True
    periods: Periods

    @classmethod
    def read(cls, settings: Settings, data: Data) -> Reading:
        """Cut time into periods, and count those at risk in each."""
        table, kept, peers = data.table, data.kept, data.peers
        follow_up = read_follow_up(table, data.y, data.more.get("entry")).take(kept)
        check_weights(weight := data.weight[kept], peers)
        periods = learn_periods(follow_up, settings.grid, peers)
        exposure, target = (
            periods.exposure(follow_up),
            _target(settings, follow_up.time, periods.ends),
        )
        n_events, n_late = peers.sum(
            [weight @ exposure.event, weight @ (follow_up.event > exposure.event)]
        )
        if not n_events:
            raise ValueError(
                f"The event column {follow_up.event_name!r} has no events by the end of the last "
                "period, so there is no hazard to fit. Check its coding: 1 or True is an event."
            )
        schema = learn_schema(table, None, kept, weight, peers)
        knots, none = target.axis.position(periods.ends), np.empty(0, np.int64)
        rows = Rows(
            schema, target, schema.design(table, kept), weight, knots, peers, none, 1.0 * none
        )
        if (cost := 200.0 * len(knots)) * len(weight) > 2**30:  # only then worth counting profiles
            require_memory(
                {"the size of grid": cost * len(group(*rows.keys)[1]) + 64.0 * len(knots) ** 2}
            )
        facts = {"events": f"{n_events:,.10g}", "periods": f"{len(knots)}"}
        if n_late:
            facts["events after the last period"] = f"{n_late:,.10g}, censored at its end"
        tallies = rows.histories(exposure)
        sampler = choose_sampler(settings, rows, [tallies])
        return Reading(
            rows, cls(periods), [arrange_probit(settings, rows, tallies, sampler)], sampler, facts
        )

    @classmethod
    def blank(cls, settings: Settings, table: Table) -> tuple[Schema, Target, Outcome]:
        """The periods are the grid's, or are numbered from 1."""
        grid = DEFAULT_PERIODS if settings.grid is None else settings.grid
        column = read_vector(grid if np.iterable(grid) else np.arange(1, grid + 1), "grid")
        schema = learn_schema(table, None, slice(None), np.ones(table.n_rows), ALONE)
        ends = column.complete("The end points")
        return schema, _target(settings, column, ends), cls(Periods(0.0, ends, True))

    @classmethod
    def observed(cls, settings: Settings, data: Data) -> list[Column | np.ndarray]:
        """The times, the events and any entries."""
        time, event, entry, _ = read_follow_up(data.table, data.y, data.more.get("entry"))
        return [time, event, *([] if entry is None else [entry])]

    @property
    def quantity(self) -> str:
        """A chance, not a rate."""
        return "hazard per period"

    def attributes(self, target: Target) -> dict[str, Any]:
        """The end points."""
        return {"grid_": target.units.present(target.grid.copy())}


def _target(settings: Settings, time: Column, ends: Points) -> Target:
    axis = Axis(float(ends[0]), float(ends[-1]), period_of(resolve_kernel(settings, time.units)))
    return Target("time" if str(time.name).startswith("y[") else time.name, time.units, axis, ends)

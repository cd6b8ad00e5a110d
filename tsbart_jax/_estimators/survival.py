"""Times to an event, with right censoring and delayed entry."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from tsbart_jax._checks import check_between, check_choice, some
from tsbart_jax._data.columns import Column
from tsbart_jax._data.layout import group
from tsbart_jax._data.outcomes import check_weights, read_weights, weighted_rows
from tsbart_jax._data.peers import ALONE, Peers
from tsbart_jax._data.periods import DEFAULT_PERIODS, learn_periods, read_follow_up
from tsbart_jax._data.schema import Points, Schema, Target, learn_schema
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._estimators.curves import CurveEstimator
from tsbart_jax._estimators.fit import Fit, Reading
from tsbart_jax._estimators.settings import period_of, resolve_kernel
from tsbart_jax._estimators.shards import SAMPLERS, Arranged, Rows, arrange_probit
from tsbart_jax._model.basis import Axis
from tsbart_jax._model.prior import Prior
from tsbart_jax._posterior.archive import PathLike
from tsbart_jax._posterior.curves import Curves
from tsbart_jax._posterior.statistics import concordance
from tsbart_jax._posterior.surface import CurveDraws, Surface
from tsbart_jax._running.memory import require_memory


@dataclass(kw_only=True, eq=False, repr=False)
class TSBARTSurvival(CurveEstimator):
    """A probit model for the hazard of each period, smooth in time.

    Parameters
    ----------
    grid
        The periods' end points, or their number. By default the distinct times if there are at
        most 50, else 20 periods of equal width.
    kappa
        How often a curve is expected to cross the baseline. A sequence, or "auto", is tuned over.
    sampler
        "latent" or "surrogate", which have the same posterior. "auto" chooses from the data.

    The other arguments, which all the estimators share, are listed in docs/reference.md.
    """

    grid: Any = None
    sampler: str = "auto"

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        entry: Any = None,
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 30.0,
    ) -> Self:
        """Sample the posterior. `y` has the columns (time, event), or is a structured array.

        A subject is at risk after `entry`. A weight of k counts a subject k times. With
        `checkpoint`, the fit is saved to that path as it goes, and resumes from it if it is there.
        Ctrl-C returns the model with the draws so far, and `complete_` false.
        """
        return self._fit_data(X, y, sample_weight, checkpoint, checkpoint_seconds, entry=entry)

    def _read(self, table: Table, y: Any, sample_weight: Any, peers: Peers, **more: Any) -> Reading:
        check_choice("sampler", self.sampler, SAMPLERS)
        weight = read_weights(table, sample_weight)
        check_weights(weight, peers)
        kept = weighted_rows(weight)
        follow_up, weight = read_follow_up(table, y, more.get("entry")).take(kept), weight[kept]
        periods = learn_periods(follow_up, self.grid, peers)
        exposure, target = periods.exposure(follow_up), self._target(follow_up.time, periods.ends)
        n_events, n_late = peers.sum(
            [weight @ exposure.event, weight @ (follow_up.event > exposure.event)]
        )
        if not n_events:
            raise ValueError(
                f"The event column {follow_up.event_name!r} has no events by the end of the last "
                "period, so there is no hazard to fit. Check its coding: 1 or True is an event."
            )
        schema = learn_schema(table, None, kept, weight, peers)
        codes, n_periods = schema.encode(table, kept), len(periods.ends)
        if (cost := 200.0 * n_periods) * len(weight) > 2**30:  # only then worth counting profiles
            require_memory({"the size of grid": cost * len(group(*codes)[1]) + 64.0 * n_periods**2})
        rows = Rows(schema, target, codes, weight, target.axis.position(periods.ends), None, peers)
        facts = {"events": f"{n_events:,.10g}", "periods": f"{n_periods}"}
        if n_late:
            facts["events after the last period"] = f"{n_late:,.10g}, censored at its end"

        def arrange() -> Arranged:
            prior, smooth = self.prior or Prior(), self.baseline == "smooth"
            return arrange_probit(
                rows, rows.histories(exposure), prior, self.sampler, smooth, "panel"
            )

        return Reading(rows, periods, [*exposure, periods.edges], facts, arrange)

    def _target(self, time: Column, ends: Points) -> Target:
        axis = Axis(float(ends[0]), float(ends[-1]), period_of(resolve_kernel(self, time.units)))
        return Target(
            "time" if str(time.name).startswith("y[") else time.name, time.units, axis, ends
        )

    def _design(self, table: Table) -> tuple[Schema, Target]:
        grid = DEFAULT_PERIODS if self.grid is None else self.grid
        ends = read_vector(grid if np.iterable(grid) else np.arange(1, grid + 1), "grid")
        schema = learn_schema(table, None, slice(None), np.ones(table.n_rows), ALONE)
        return schema, self._target(ends, ends.complete("The end points"))

    def _adopt(self, fit: Fit) -> None:
        super()._adopt(fit)
        self.grid_ = fit.target.units.present(fit.target.grid.copy())

    def _quantity(self) -> str:
        return "hazard per period"

    def _grid(self, grid: Any) -> Points:
        points = super()._grid(grid)
        if not np.isin(points, self._fit.target.grid).all():
            raise ValueError(
                f"A hazard belongs to a period: take grid from grid_ ({some(self.grid_)})."
            )
        return points

    def _draws(
        self, surface: Surface, schema: Schema, target: Target, table: Table, latent: bool
    ) -> np.ndarray:
        curves, n_periods = surface.along(target.position(target.grid)), len(target.grid)
        link: Any = np.asarray if latent else special.ndtr
        shape = n_periods, surface.n_draws
        return surface.collect(
            schema.encode(table), lambda part, _: link(curves(part)), shape, n_periods
        )

    def _per_row(
        self,
        table: Table,
        summarise: Callable[[CurveDraws, slice], np.ndarray],
        shape: tuple[int, ...],
    ) -> np.ndarray:
        """Summarise some rows' (row, period, draw) latent hazards at a time."""
        surface, target = self._surface(), self._fit.target
        codes, curves = self._fit.schema.encode(table), surface.along(target.position(target.grid))
        return surface.collect(
            codes, lambda part, rows: summarise(curves(part), rows), shape, len(target.grid)
        )

    def predict(self, X: Any) -> np.ndarray:
        """A risk score, higher for earlier events: the mean share of the follow-up span lost."""
        widths = np.diff(self._fitted().outcome.edges)
        # Loss starts at a period's midpoint, so an event in the last period counts for something.
        span = (widths + np.r_[widths[1:], 0]) / 2 / widths.sum()

        def lost(latent: CurveDraws, rows: slice) -> np.ndarray:
            return (1 - np.cumprod(special.ndtr(-latent), axis=1).mean(-1)) @ span

        return self._per_row(Table(X), lost, ())

    def predict_hazard(self, X: Any, level: float = 0.95, control_fraction: float = 1.0) -> Curves:
        """The chance of the event in each period, given survival to its start.

        If the data kept every event but only `control_fraction` of the others, the odds are
        multiplied by that fraction.
        """
        ends = self._fitted().target.grid
        if control_fraction != 1:
            check_between("control_fraction, unless it is 1,", control_fraction, 0, 1)

        def hazard(latent: CurveDraws) -> CurveDraws:
            sampled = special.ndtr(latent)
            return control_fraction * sampled / (1 - (1 - control_fraction) * sampled)

        return self._curves(X, ends, ends, level, self._quantity(), hazard)

    def predict_survival(
        self, X: Any, times: Any = None, level: float = 0.95, given: Any = None
    ) -> Curves:
        """P(T > t) at `times`, by default the periods' ends; or P(T > t | T > given).

        Within a period the hazard rate is constant. If the training times were all end points, the
        curve is a step function. Times past the last period are refused.
        """
        fit = self._fitted()
        points = fit.target.grid if times is None else self._times(times, "times")
        elapsed, quantity = fit.outcome.elapsed(points), "probability of survival"
        if given is not None:
            start = self._times(given, "given")
            if len(start) != 1:
                raise ValueError(
                    f"given must be one time, but has {len(start)}. Call once for each."
                )
            elapsed = np.maximum(elapsed - fit.outcome.elapsed(start), 0)
            quantity += f", given survival to {given}"

        def survival(latent: CurveDraws) -> CurveDraws:
            return np.exp(elapsed @ special.log_ndtr(-latent))

        return self._curves(X, fit.target.grid, points, level, quantity, survival)

    def _times(self, times: Any, name: str) -> Points:
        target = self._fit.target
        values = read_vector(times, name).complete("The argument", target.units)
        bad = (values > target.grid[-1]) | ((values < 0) & (target.units.kind != "date"))
        if bad.any() or not len(values):
            raise ValueError(
                f"{name} must be from the start of follow-up to the end of the last period, "
                f"{self.grid_[-1]}; got {some(target.units.restore(values[bad]))}. The model has "
                "no hazard outside that range."
            )
        return values

    def log_likelihood(self, X: Any, y: Any, *, entry: Any = None) -> np.ndarray:
        """The log probability of each subject's history: (chain, draw, row)."""
        fit, table = self._fitted(), Table(X)
        start, stop, event = fit.outcome.exposure(read_follow_up(table, y, entry, fit.target.units))
        period = np.arange(len(fit.target.grid))

        def of_rows(latent: CurveDraws, rows: slice) -> np.ndarray:
            fails = event[rows, None] & (period == stop[rows, None])
            counted = fails | ((start[rows, None] <= period) & (period < stop[rows, None]))
            terms = np.zeros_like(latent)
            terms[counted] = special.log_ndtr(
                np.where(fails, 1, -1)[counted, None] * latent[counted]
            )
            return terms.sum(1)

        return self._by_chain(self._per_row(table, of_rows, (self._surface().n_draws,)))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance of `predict` with the outcomes."""
        table = Table(X)
        follow_up = read_follow_up(table, y, None, self._fitted().target.units)
        weight = read_weights(table, sample_weight)
        return concordance(follow_up.time.values, follow_up.event, self.predict(X), weight)

"""A posterior whose rows have a hazard in every period, and no value of the target."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tsbart_jax._checks import some
from tsbart_jax._data.periods import Periods
from tsbart_jax._data.schema import Design
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._data.target import Points
from tsbart_jax._posterior import groups, hazards
from tsbart_jax._posterior.curves import Labels
from tsbart_jax._posterior.posterior import EffectScale, Posterior
from tsbart_jax._posterior.surface import AtPoints, AtRows, Coefficients, CurveDraws, Surface

Rates = list[CurveDraws]  # each cause's -log(1 - hazard), in every period


@dataclass(frozen=True)
class SurvivalPosterior(Posterior):
    """A mean is the hazard of an event of any cause."""

    scales: ClassVar[dict[str, EffectScale]] = Posterior.scales | {
        "rmst": EffectScale(False, "difference in mean time alive"),
        "hazard_ratio": EffectScale(True, "hazard ratio"),
    }

    periods: Periods
    causes: list[Any]  # empty without competing risks
    by_cause: list[Surface]
    recurrent: bool

    def grid(self, grid: Any) -> Points:
        """Ends of periods."""
        values, target = self.periods.snap(super().grid(grid)), self.target
        if not np.isin(values, target.grid).all():
            ends = some(target.units.present(target.grid))
            raise ValueError(f"A hazard belongs to a period: take grid from grid_ ({ends}).")
        return values

    def times(self, times: Any, name: str = "times") -> Points:
        """Any times within the follow-up; by default the periods' ends."""
        target = self.target
        if times is None:
            return target.grid
        values = read_vector(times, name).complete("The argument", target.units)
        late = self.periods.snap(values) > target.grid[-1]
        bad = late | ((values < 0) & (target.units.kind != "date"))
        if bad.any() or not len(values):
            raise ValueError(
                f"{name} must be from the start of follow-up to the end of the last period, "
                f"{target.units.present(target.grid)[-1]}; got "
                f"{some(target.units.present(values[bad]))}. The model has no hazard outside that "
                "range."
            )
        return values

    def for_each_cause(
        self, along: Callable[[Surface, Points], AtPoints]
    ) -> Callable[[Coefficients], list[CurveDraws]]:
        """A function from coefficients to each cause's curves over the periods."""
        position = self.target.position(self.target.grid)
        causes = [along(surface, position) for surface in self.by_cause]
        ends = np.cumsum([surface.rank for surface in self.by_cause])[:-1]
        return lambda coefficients: [
            cause(its) for cause, its in zip(causes, np.split(coefficients, ends, 1), strict=True)
        ]

    def rates(self) -> Callable[[Coefficients], Rates]:
        """A function from coefficients to rates."""
        probits = self.for_each_cause(groups.hazards)
        return lambda coefficients: [-special.log_ndtr(-z) for z in probits(coefficients)]

    def total_rate(self) -> AtPoints:
        """Of all the causes together."""
        rates = self.rates()
        return lambda coefficients: np.sum(rates(coefficients), axis=0)

    def along(self, points: Points) -> AtPoints:
        """The probits in the periods that end at these points."""
        wanted = np.searchsorted(self.target.grid, points)
        probits, rate = self.for_each_cause(groups.hazards), self.total_rate()
        if len(self.by_cause) == 1:
            return lambda coefficients: probits(coefficients)[0][:, wanted]
        return lambda coefficients: -special.ndtri_exp(-rate(coefficients)[:, wanted].clip(1e-300))

    @property
    def row_shape(self) -> tuple[int, ...]:
        """One value for each period."""
        return self.target.grid.shape

    def latents(self, table: Table) -> tuple[Design, AtRows]:
        """In every period."""
        probits = self.along(self.target.grid)
        return self.schema.design(table), lambda coefficients, _: probits(coefficients)

    def labels_of_means(self, table: Table, points: Points, prefix: str = "") -> Labels:
        """With the periods' widths if they are unequal, so that plots can show rates."""
        labels, widths = super().labels_of_means(table, points, prefix), self.periods.widths.copy()
        if self.periods.discrete:  # the first has no true start
            widths[0] = widths[1]
        if np.allclose(widths, widths[-1], rtol=1e-3, atol=0) or not widths.all():
            return labels
        widths = widths[np.searchsorted(self.target.grid, points)] / self.target.units.day
        return replace(labels, widths=widths, rate=f"{prefix}hazard rate")

    def compared_along(self, grid: Any, scale: str) -> tuple[Points, AtPoints, str]:
        """Survival, unless the scale names another measure."""
        periods, total_rate, points = self.periods, self.total_rate(), self.times(grid, "grid")

        def measure(coefficients: Coefficients) -> CurveDraws:
            rate = total_rate(coefficients)
            if scale == "rmst":
                return hazards.time_alive(periods, rate, points) / self.target.units.day
            if scale == "hazard_ratio":
                rate = rate[:, np.searchsorted(periods.ends, periods.snap(points))]
                return rate if periods.rates else -np.expm1(-rate)
            return np.exp(-hazards.cumulative(rate, periods.elapsed(points)))

        return points, measure, "survival"

    def compared_in_rows(self, table: Table, scale: str) -> tuple[Design, AtRows]:
        """At every period's end."""
        measure = self.compared_along(None, scale)[1]
        return self.schema.design(table, any_arm=True), lambda coefficients, _: measure(
            coefficients
        )

    def headline(self, position: Points) -> tuple[str, AtRows]:
        """Survival through three quarters of the periods."""
        time = self.target.grid[[3 * len(self.target.grid) // 4]]
        survival = self.compared_along(self.target.units.present(time), "difference")[1]
        name = f"average effect on survival to {self.target.describe(time)[0]}"
        return name, lambda coefficients, _: survival(coefficients)[:, 0]

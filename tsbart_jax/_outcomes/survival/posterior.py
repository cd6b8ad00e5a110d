"""A posterior whose rows have a hazard in every period, and no value of the target."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tsbart_jax._checks import some
from tsbart_jax._components.groups import frailty
from tsbart_jax._data.labels import label as as_text
from tsbart_jax._data.labels import match
from tsbart_jax._data.roles import Design
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._data.target import Points
from tsbart_jax._outcomes.survival import hazards
from tsbart_jax._outcomes.survival.periods import Periods
from tsbart_jax._posterior.posterior import PROBABILITY_SCALES, EffectScale, Finish, Posterior
from tsbart_jax._posterior.surface import AtPoints, AtRows, Coefficients, CurveDraws, Surface
from tsbart_jax._results.labels import Labels, Timeline
from tsbart_jax._types import Name, VectorLike

HAZARD_RATIOS = "hazard_ratio", "marginal_hazard_ratio"  # which differ only in an average

Rates = list[CurveDraws]  # each cause's -log(1 - hazard), in every period


@dataclass(frozen=True)
class SurvivalPosterior(Posterior):
    """A mean is the hazard of the `chosen` cause, or of an event of any."""

    scales: ClassVar[dict[str, EffectScale]] = PROBABILITY_SCALES | {
        "rmst": EffectScale(False, "difference in {}"),
        "hazard_ratio": EffectScale(
            True, "{} ratio", of_average=", of hazards averaged over all rows and not survivors"
        ),
        "marginal_hazard_ratio": EffectScale(
            True, "{} ratio", of_average=" (marginal), between the average survival curves"
        ),
    }

    periods: Periods
    causes: list[Any]  # empty without competing risks
    by_cause: list[Surface]
    recurrent: bool
    final_causes: list[bool] | None  # whether each ends follow-up; None if a file cannot tell
    delayed: bool  # whether anyone entered late in training
    intervals: bool  # whether `y` is (lower, upper)
    chosen: int | None = None

    def about(self, label: Name = None, cause: Name = None) -> "SurvivalPosterior":
        """This posterior, with its curves and effects about one competing cause."""
        super().about(label=label)
        return self if cause is None else self.of_cause(cause)

    def of_cause(self, cause: Name) -> "SurvivalPosterior":
        """As `about`, for a prediction that cannot do without a cause."""
        if not self.causes:
            raise ValueError(
                "This model has no competing causes. Fit it with causes=[...], or use "
                "predict_survival and leave cause out."
            )
        if (number := match([cause], list(map(as_text, self.causes)))[0]) < 0:
            raise ValueError(
                f"cause must be one of the model's causes, {some(self.causes)}; got {cause!r}."
            )
        return replace(self, chosen=number)

    def named(self, quantity: str) -> str:
        """A quantity's name on a plot, with any cause that was chosen."""
        return quantity if self.chosen is None else f"{self.causes[self.chosen]}: {quantity}"

    def grid(self, grid: VectorLike | None) -> Points:
        """Ends of periods."""
        values, target = self.periods.snap(super().grid(grid)), self.target
        if not np.isin(values, target.grid).all():
            ends = some(target.units.present(target.grid))
            raise ValueError(f"A hazard belongs to a period: take grid from grid_ ({ends}).")
        return values

    def times(self, times: VectorLike | None, name: str = "times") -> Points:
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

    def any_points(self, grid: VectorLike | None) -> Points:
        """Any times, each of which stands for its period."""
        return self.times(grid, "grid")

    def period_of(self, times: Points) -> np.ndarray:
        """The number of the period that each time is in."""
        return np.searchsorted(self.periods.ends, self.periods.snap(times))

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
        probits = self.for_each_cause(frailty.hazards)
        return lambda coefficients: list(map(hazards.rate_of_probit, probits(coefficients)))

    def total_rate(self) -> AtPoints:
        """The rate of all the causes together."""
        rates = self.rates()
        return lambda coefficients: np.sum(rates(coefficients), axis=0)

    def share(self, rates: Rates) -> CurveDraws | float:
        """The chance that an event in each period is of the chosen cause."""
        return 1.0 if self.chosen is None else hazards.share(self.periods, rates, self.chosen)

    def along(self, points: Points) -> AtPoints:
        """The probits in the periods of these points. A chosen cause's is that of its own model."""
        wanted, probits = self.period_of(points), self.for_each_cause(frailty.hazards)
        if len(self.by_cause) == 1 or self.chosen is not None:
            return lambda coefficients: probits(coefficients)[self.chosen or 0][:, wanted]
        rate = self.total_rate()
        return lambda coefficients: -special.ndtri_exp(-rate(coefficients)[:, wanted].clip(1e-300))

    def summed(self) -> tuple[Surface, int]:
        """The chosen cause's own probit."""
        if len(self.by_cause) > 1 and self.chosen is None:
            raise ValueError(
                f"Each cause has a model of its own, so pass cause=, one of {some(self.causes)}."
            )
        return self.by_cause[self.chosen or 0], 1

    def positions(self, points: Points) -> Points:
        """The position on the axis of the period that each time falls in."""
        return self.target.position(self.target.grid)[self.period_of(points)]

    def means_along(self, points: Points) -> AtPoints:
        """The chance of the event in the periods of these points, given survival to them."""
        if self.chosen is None:
            return super().means_along(points)
        rates, wanted = self.rates(), self.period_of(points)

        def chance(coefficients: Coefficients) -> CurveDraws:
            each = rates(coefficients)
            return (-np.expm1(-np.sum(each, axis=0)) * self.share(each))[:, wanted]

        return chance

    @property
    def row_shape(self) -> tuple[int, ...]:
        """One value for each period."""
        return self.target.grid.shape

    def latents(self, table: Table) -> tuple[Design, AtRows]:
        """In every period."""
        probits = self.along(self.target.grid)
        return self.schema.design(table), lambda coefficients, _: probits(coefficients)

    @property
    def lengths(self) -> Points:
        """Of the periods, in the units of a rate. A first with no true start is like the second."""
        widths = self.periods.widths.copy()
        if len(widths) > 1 and (self.periods.discrete or not widths[0]):
            widths[0] = widths[1]
        return widths / self.target.units.day

    def labels_of_means(
        self, table: Table, points: Points, prefix: str = "", ignored: Collection[int] = ()
    ) -> Labels:
        """With the periods' lengths if they are unequal, so that plots can show rates."""
        prefix, lengths = self.named(prefix), self.lengths
        labels = super().labels_of_means(table, points, prefix, ignored)
        labels = replace(labels, timeline=self.timeline(points))
        if np.allclose(lengths, lengths[-1], rtol=1e-3, atol=0):
            return labels
        return replace(labels, widths=lengths[self.period_of(points)], rate=f"{prefix}hazard rate")

    def timeline(self, points: Points, scale: str | None = None) -> Timeline:
        """A latent value or a hazard ratio is constant in a period. Other comparisons build up."""
        if scale not in (None, *HAZARD_RATIOS):
            smooth = scale == "rmst"
            return self.from_origin(points, None if self.scales[scale].ratio else 0.0, smooth)
        ends, present = self.periods.ends, self.target.units.present
        numbers = np.sort(self.period_of(points))
        if np.isin(self.periods.snap(points), ends).all() and (np.diff(numbers) == 1).all():
            start = ends[numbers[0] - 1] if numbers[0] else self.periods.start
            return Timeline(present(np.r_[start, points]), "steps-pre", None)
        return Timeline(present(points), "steps-mid", None)

    def from_origin(self, points: Points, first: float | None, smooth: bool = False) -> Timeline:
        """For a quantity that builds up from `first`, if it has a value at the origin."""
        times = points if first is None else np.r_[self.periods.start, points]
        jumps = self.periods.discrete and not smooth
        return Timeline(
            self.target.units.present(times), "steps-post" if jumps else "default", first
        )

    def compared_along(self, grid: VectorLike | None, scale: str) -> tuple[Points, AtPoints, str]:
        """Survival, or the chosen cause's incidence, unless the scale names another measure."""
        periods, chosen, points = self.periods, self.chosen, self.times(grid, "grid")
        rates, rate, elapsed = self.rates(), self.total_rate(), periods.elapsed(points)
        if scale == "rmst":
            if chosen is not None:
                raise ValueError(
                    "scale='rmst' is of the time free of every cause, so it takes no cause=. Leave "
                    "that out, or compare the cause's incidence with scale='difference'."
                )
            day = self.target.units.day
            name = "mean time alive" + " (days)" * (day != 1)
            return points, lambda c: hazards.time_alive(periods, rate(c), points) / day, name
        if scale in HAZARD_RATIOS and not periods.rates:
            return points, self.means_along(points), self.named("hazard")
        if scale in HAZARD_RATIOS:
            of_event, wanted = (
                rate if chosen is None else lambda c: rates(c)[chosen],
                self.period_of(points),
            )
            return points, lambda c: of_event(c)[:, wanted], self.named("hazard")
        if chosen is None:
            return points, lambda c: np.exp(-hazards.cumulative(rate(c), elapsed)), "survival"
        name = f"cumulative incidence of {self.causes[chosen]}"
        return points, lambda c: hazards.incidence(periods, rates(c), chosen, elapsed, 0), name

    def averaged_along(self, points: Points, scale: str) -> tuple[AtPoints, Finish] | None:
        """The marginal hazard is that of the average survival curve, in the period of each point.

        So each row gives its chance of reaching that period, and of each way of leaving it.
        """
        if scale != "marginal_hazard_ratio":
            return None
        rates, wanted = self.rates(), self.period_of(points)

        def chances(coefficients: Coefficients) -> np.ndarray:
            total = np.sum(each := rates(coefficients), axis=0)
            reached = np.exp(-hazards.cumulative(total, np.arange(1.0 * total.shape[1])))
            fails = reached * -np.expm1(-total)
            parts = reached * np.exp(-total), fails, fails * self.share(each)
            return np.stack(parts, 1)[:, :, wanted]

        def hazard(averages: np.ndarray) -> np.ndarray:
            survives, fails, of_cause = np.maximum(averages, 1e-300).swapaxes(0, 1)
            if self.periods.rates:
                return np.log1p(fails / survives) * (of_cause / fails)
            return of_cause / (survives + fails)

        return chances, hazard

    def compared_in_rows(
        self, table: Table, scale: str, assumed: Collection[str]
    ) -> tuple[Design, AtRows]:
        """At every period's end."""
        measure, design = (
            self.compared_along(None, scale)[1],
            self.schema.design(table, assumed=assumed),
        )
        return design, lambda coefficients, _: measure(coefficients)

    def headlines(self, position: Points) -> dict[str, AtRows]:
        """Survival through three quarters of the periods."""
        time = self.target.grid[[3 * len(self.target.grid) // 4]]
        survival = self.compared_along(self.target.units.present(time), "difference")[1]
        name = f"average effect on survival to {self.target.describe(time)[0]}"
        return {name: lambda coefficients, _: survival(coefficients)[:, 0]}

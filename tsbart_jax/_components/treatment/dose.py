"""A treatment that is a number, and whose effect is smooth in it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import some, warn
from tsbart_jax._components.treatment.dose_basis import Values, fit_expectations, tabulate
from tsbart_jax._components.treatment.exposure import ARM, Exposure, Level, Multipliers
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column
from tsbart_jax._data.features import (
    Feature,
    Weights,
    coarsened,
    distribution,
    learn_feature,
    warn_of_far_values,
)
from tsbart_jax._data.matching import Match
from tsbart_jax._data.roles import Codes, Derived, Design
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import NUMBER, read_vector
from tsbart_jax._planning.component import Training
from tsbart_jax._stored import stored
from tsbart_jax._types import VectorLike

SMALLEST = 1e-3  # size of a multiplier, which a sampler divides by
N_POINTS = 25  # of a curve, by default
# Rows are alike if their expected doses are in the same one of up to so many ranges, each of at
# least so many rows. Such rows are taken to have had the doses that they did, and those within so
# many of their standard deviations beyond. It is worth a warning if this share of rows had not.
MOST_RANGES, FEWEST_ALIKE, MARGIN, MOST_UNSUPPORTED = 10, 40, 0.5, 1 / 3


@stored("dose", "position column knots table n_lines centiles control source feature tables ranges")
@dataclass(frozen=True)
class Dose(Exposure):
    """A row's mark is its place among the `knots`, from 0 to 1."""

    as_labels, follows_covariates = False, True
    position: int
    column: Feature  # which has its name, its units and its range
    knots: Values
    table: Float[np.ndarray, "knot function"]  # the lines, and then the bends
    n_lines: int
    centiles: Float[np.ndarray, "101"]  # of the training doses
    control: float
    source: int | None = None  # a column that has the dose's expectation
    feature: Feature | None = None  # the bins of that expectation, if it varies
    # What each code of each column adds to the expectation of each function.
    tables: list[Float[np.ndarray, "code function"]] | None = None
    # For each code of the expectation, the lowest and the highest dose that such rows had.
    ranges: Float[np.ndarray, "code 2"] | None = None

    @staticmethod
    def learn(control: Any, schema: Schema, training: Training) -> "Dose":
        """Its functions, and their expectations."""
        hosts.require_one("A dose", "Cut it into arms, and give their propensities.")
        table, kept, weight, positions = training
        column = table.column(positions["treatment"]).take(kept).as_ordered()
        values, mass = distribution(column.complete("The dose"), weight)
        if len(values) < 2:
            raise ValueError(
                f"The dose {column.name!r} is constant ({column.units.present(values)[0]}), so it "
                "has no effect to estimate. Check that it is the right column."
            )
        centiles = np.quantile(values, np.linspace(0, 1, 101), weights=mass, method="inverted_cdf")
        known = positions["treatment"], learn_feature(column, weight), *tabulate(values, mass)
        dose = Dose(*known, centiles, float(centiles[50]), positions.get("propensity"))
        if control is not None:
            dose = replace(dose, control=dose._control(control))
        return dose._with_expectations(schema, training, column.values)

    def _control(self, control: Any) -> float:
        doses = self._read([control], "control")
        if not self.knots[0] <= doses[0] <= self.knots[-1]:
            raise ValueError(
                f"The dose {self.column.name!r} runs {self.span}, but control={control!r}. Choose "
                "a dose in that range, or leave it out for the median."
            )
        return float(doses[0])

    def _with_expectations(self, schema: Schema, training: Training, doses: Values) -> "Dose":
        (table, kept, weight, _), features = training, list(schema.usable.values())
        match, dose = schema.match(table), self
        codes = schema.encode(match, kept)
        predictors = codes[: len(features)]
        if self.source is not None:
            given = self._expectation(match, kept, codes)
            if (feature := learn_feature(given, weight)).usable:
                features, predictors = (
                    [*features, feature],
                    np.r_[predictors, feature.encode(given)[:1]],
                )
        functions = self.functions(self._marks(doses)).T
        dose = replace(self, tables=fit_expectations(features, predictors, functions, weight))
        expected = dose._expectation(match, kept, codes)
        if not (feature := learn_feature(expected, weight)).usable:
            return dose
        ranges = _ranges(feature.encode(expected)[0], feature.n_codes, doses, weight)
        return replace(dose, feature=feature, ranges=ranges)

    @property
    def sources(self) -> list[int]:
        """Any column of expected doses."""
        return [] if self.source is None else [self.source]

    @property
    def derived(self) -> list[Derived]:
        """The dose's expectation, if that varies."""
        if self.feature is None:
            return []
        return [Derived(self.feature, self.source, self._expectation, self._estimate)]

    def _expectation(self, match: Match, rows: np.ndarray | slice, codes: Codes) -> Column:
        if self.source is None:
            return self._estimate(codes, codes)
        column = match.column(self.source).take(rows).as_ordered()
        column.complete("The expected dose", self.column.units)
        return column

    def _estimate(self, codes: Codes, before: Codes) -> Column:
        return Column("expected dose", NUMBER, self._expected(codes)[0].round(9))

    def _expected(self, codes: np.ndarray) -> Multipliers:
        total = np.zeros((*codes.shape[1:], self.table.shape[1]))
        for table, column in zip(self.tables or (), codes, strict=False):
            total += table[column]
        return np.moveaxis(total, -1, 0)

    def _marks(self, doses: Values) -> Values:
        places = np.interp(doses, self.knots, np.linspace(0, 1, len(self.knots)))
        return places.astype(np.float32).astype(np.float64)

    def encode(self, column: Column) -> np.ndarray:
        """Beyond the training range, a dose counts as the nearest end of it."""
        doses = column.as_ordered().complete("The dose", self.column.units)
        warn_of_far_values([self.column.far_values(column)])
        return self._marks(doses)

    def functions(self, marks: np.ndarray) -> Multipliers:
        """The lines and the bends, at these marks."""
        places = np.linspace(0, 1, len(self.knots))
        return np.array([np.interp(marks, places, function) for function in self.table.T])

    def lines(self, marks: np.ndarray) -> Multipliers:
        """Any flags, and the standardised dose, kept within 2 of its mean and then halved."""
        lines = self.functions(marks)[: self.n_lines]
        return np.r_[lines[:1].clip(-2, 2) / 2, lines[1:]]

    def multipliers(self, design: Design) -> Multipliers:
        """The lines and the bends less their expectations, and never quite zero."""
        centred = self.functions(design.marks[ARM]) - self._expected(design.codes)
        return np.copysign(np.maximum(np.abs(centred), SMALLEST), centred)

    def _read(self, values: VectorLike, argument: str) -> Values:
        doses = read_vector(values, argument).as_ordered()
        if not len(doses.values):
            raise ValueError(f"{argument} is empty. Give at least one dose.")
        return doses.complete(f"The dose {self.column.name!r} in", self.column.units)

    def _levels(self, doses: Values) -> list[Level]:
        return list(map(Level, self._marks(doses), self.column.units.present(doses)))

    @property
    def span(self) -> str:
        """The training range, for a message."""
        return "from {} to {}".format(*self._levels(self.knots[[0, -1]]))

    @property
    def reference(self) -> Level:
        """The control."""
        return self._levels(np.array([self.control]))[0]

    @property
    def compared(self) -> list[Level]:
        """The doses if they are few, and otherwise some centiles of those besides the control."""
        others = self.centiles[self.centiles != self.control]
        if len(self.knots) > 6 and len(others):
            shares = [0.1, 0.25, 0.75, 0.9] if len(others) > 90 else [0.25, 0.5, 0.75]
            return self._levels(np.unique(np.quantile(others, shares, method="nearest")))
        return self._levels(self.knots[self.knots != self.control])

    def levels(self, values: VectorLike, argument: str) -> list[Level]:
        """With a warning for any beyond the training range."""
        doses = self._read(values, argument)
        if (outside := (doses < self.knots[0]) | (doses > self.knots[-1])).any():
            warn(
                f"No training row had a dose of {some(self.column.units.present(doses[outside]))}: "
                f"{self.column.name!r} runs {self.span}. The model does not extrapolate, so it "
                "gives the effect at the nearest end, and its band does not widen. Keep to that "
                "range."
            )
        return self._levels(doses)

    def along(self, design: Design, weight: Weights) -> list[Level]:
        """Doses from the 1st to the 99th centile, as far as rows like these had them."""
        doses = self.knots
        if len(doses) > N_POINTS:
            ends = self.centiles[[1, 99]] if np.ptp(self.centiles[1:100]) else doses[[0, -1]]
            doses = self.column.units.round_up(np.linspace(ends[0], ends[1], N_POINTS))
            doses = doses.clip(*ends)
        had = self._unsupported(design, weight, doses) <= MOST_UNSUPPORTED
        return self._levels(doses[had] if had.sum() > 1 else doses)

    def random_pairs(self, rng: np.random.Generator, n_pairs: int) -> np.ndarray:
        """The doses of two training rows."""
        return self._marks(rng.choice(self.centiles[1:-1], (2, n_pairs)))

    def _unsupported(self, design: Design, weight: Weights, doses: Values) -> Values:
        """For each dose, the share of these rows whose like never had it."""
        if self.ranges is None:
            return np.zeros(len(doses))
        mass = np.bincount(design.codes[-1], weight, len(self.ranges))
        return mass @ ((doses < self.ranges[:, :1]) | (doses > self.ranges[:, 1:])) / mass.sum()

    def check_support(self, design: Design, weight: Weights, levels: list[Level]) -> None:
        """Rows are alike if the covariates lead one to expect about the same dose of them."""
        places = np.linspace(0, 1, len(self.knots))
        doses = np.interp([level.mark for level in levels], places, self.knots)
        shares = self._unsupported(design, weight, doses)
        if shares.max() > MOST_UNSUPPORTED:
            named = [
                str(level)
                for level, share in zip(levels, shares, strict=True)
                if share > MOST_UNSUPPORTED
            ]
            warn(
                f"Rows like these never had some doses of {self.column.name!r} that were asked for "
                f"({', '.join(list(dict.fromkeys(named))[:5])}): for up to {shares.max():.0%} of "
                "them, no training row with similar covariates came near. So the doses do not "
                "overlap, and the effect is extrapolated. Keep to the doses that such rows had, or "
                "to the rows that had such doses."
            )

    def without_data(self) -> "Dose":
        """With its centiles rounded. Of many doses, only the ends and any heaps are knots."""
        centiles = coarsened(self.centiles).clip(self.knots[0], self.knots[-1])
        feature = self.feature and self.feature.without_data()
        return replace(self, column=self.column.without_data(), feature=feature, centiles=centiles)

    def check_stored(self) -> None:
        """The table has a row for each knot, and at least one line."""
        invariants.ascending(knots=self.knots)
        invariants.ascending(centiles=self.centiles, ties=True)
        invariants.finite(table=self.table, control=self.control, ranges=self.ranges)
        whole = len(self.table) == len(self.knots) and 0 < self.n_lines <= self.table.shape[1]
        invariants.require(whole, "the table of the dose's functions has the wrong shape")
        for table in self.tables or ():
            invariants.finite(expectations=table)

    def check_covariates(self, features: list[Feature]) -> None:
        """The expectations have a term for each of their codes."""
        for table, feature in zip(self.tables or (), features, strict=False):
            invariants.shaped((feature.n_codes + 1, self.table.shape[1]), expectations=table)


def _ranges(
    codes: np.ndarray, n_codes: int, doses: Values, weight: Weights
) -> Float[np.ndarray, "code 2"]:
    """The doses that rows with each code of the expectation, or with codes near it, have had."""
    mass = np.bincount(codes, weight, n_codes + 1)
    n_ranges = np.clip(len(doses) // FEWEST_ALIKE, 1, MOST_RANGES)
    number = ((np.cumsum(mass) - mass / 2) / mass.sum() * n_ranges).astype(np.int64)
    ranges = np.tile([doses.min(), doses.max()], (n_codes + 1, 1))
    for each in np.unique(number[codes]):
        alike = doses[number[codes] == each]
        margin = MARGIN * alike.std() + 1e-6 * np.ptp(doses)
        ranges[number == each] = alike.min() - margin, alike.max() + margin
    return ranges

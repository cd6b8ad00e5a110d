"""A finished fit, as predictions see it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from tsbart_jax._checks import check_between
from tsbart_jax._data.roles import Design
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._data.target import Points, Target
from tsbart_jax._posterior import marginal
from tsbart_jax._posterior.averaging import Averaging
from tsbart_jax._posterior.bands import N_STATISTICS, Band, Support
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._posterior.surface import AtPoints, AtRows, Surface
from tsbart_jax._results.curves import Curves
from tsbart_jax._results.labels import Labels, Timeline, name_rows
from tsbart_jax._types import Name, TableLike, VectorLike


class Sampled(NamedTuple):
    """What the chains give, whatever the outcome."""

    schema: Schema
    target: Target
    surfaces: list[Surface]  # one for each of the fit's problems, such as competing causes
    trace: dict[str, np.ndarray]  # (chain, draw), on the standardised scale
    n_chains: int = 1
    weight_type: str = "frequency"


class EffectScale(NamedTuple):
    """One way to compare two sets of curves."""

    ratio: bool  # or else a difference
    label: str  # with {} for the quantity
    odds: bool = False  # it compares the odds of chances
    of_average: str = ""  # what the label must add if the rows were averaged first


Finish = Callable[[np.ndarray], np.ndarray]  # from averages over the rows to what is compared

SCALES = {
    "difference": EffectScale(False, "difference in {}"),
    "ratio": EffectScale(True, "ratio of {}"),
}
PROBABILITY_SCALES = SCALES | {"odds_ratio": EffectScale(True, "odds ratio of {}", odds=True)}


@dataclass(frozen=True)
class Posterior:
    """For an outcome with one latent value in each row. Threads can share it."""

    scales: ClassVar[dict[str, EffectScale]] = SCALES

    schema: Schema
    target: Target
    surface: Surface
    trace: dict[str, np.ndarray]
    n_chains: int
    weight_type: str
    link: Link
    quantity: Any  # what a mean is called on a plot

    @classmethod
    def of(cls, sampled: Sampled, link: Link, quantity: Any, *more: Any) -> Self:
        """With the fields that a subclass adds as `more`."""
        schema, target, surfaces, trace, n_chains, weight_type = sampled
        surface = Surface.side_by_side(surfaces)
        return cls(schema, target, surface, trace, n_chains, weight_type, link, quantity, *more)

    def about(self, label: Name = None, cause: Name = None) -> "Posterior":
        """The same, for one class or one competing cause."""
        for name, value, owner in [("label", label, "classes"), ("cause", cause, "causes")]:
            if value is not None:
                raise ValueError(f"{name}= is for a model with {owner}. Leave it out.")
        return self

    def grid(self, grid: VectorLike | None) -> Points:
        """The target's values that were asked for."""
        if grid is None:
            return self.target.grid
        values = read_vector(grid, "grid").as_ordered().complete("The grid", self.target.units)
        if not len(values):
            raise ValueError("grid is empty. Give at least one value of the target.")
        return values

    def any_points(self, grid: VectorLike | None) -> Points:
        """The same, for a quantity that has a value wherever the target does."""
        return self.grid(grid)

    def locate(self, table: Table, assumed: Collection[str] = ()) -> tuple[Design, Points]:
        """The rows, and each one's position on the axis."""
        assert self.schema.target is not None
        column = self.schema.match(table).column(self.schema.target).as_ordered()
        position = self.target.position(column.complete("The target", self.target.units))
        return self.schema.design(table, assumed=assumed), position

    def along(self, points: Points) -> AtPoints:
        """Latent curves at these values of the target."""
        return marginal.curves(self.surface, self.link, self.target.position(points))

    def positions(self, points: Points) -> Points:
        """Where on the axis `along` takes the terms, for these values of the target."""
        return self.target.position(points)

    def summed(self) -> tuple[Surface, int]:
        """The terms whose sum is the latent, and its sign, for a result that needs a plain sum."""
        if not self.surface.is_sum:
            raise ValueError(
                "With monotone or zeros='extra', the latent is no sum of trees, so it has no exact "
                "Shapley values. Use importance or ice, or fit without that option."
            )
        return self.surface, 1

    def is_additive(self, design: Design) -> bool:
        """Whether these rows' latents are the sum of the terms, up to a sign and a constant."""
        unknown = any(not design.marks[mark].all() for mark in self.schema.clusters)
        averaged = unknown and self.link.support is Support.CHANCE
        return self.surface.is_sum and not averaged

    def at(self, position: Points) -> AtRows:
        """Each row's latent value at its position."""
        return marginal.values(self.surface, self.link, position)

    @property
    def row_shape(self) -> tuple[int, ...]:
        """Of one row's latent values under one draw."""
        return ()

    def latents(self, table: Table) -> tuple[Design, AtRows]:
        """The rows, and their latent values."""
        design, position = self.locate(table)
        return design, self.at(position)

    def per_row(
        self, table: Table, summarise: Callable[[np.ndarray, slice], np.ndarray], *shape: int
    ) -> np.ndarray:
        """An array of `shape` for each row, from a function of some rows' latent values."""
        design, latents = self.latents(table)
        return self.surface.collect(
            design,
            lambda coefficients, rows: summarise(latents(coefficients, rows), rows),
            shape,
            max(self.row_shape, default=1),
        )

    def by_draw(
        self, table: Table, function: Callable[[np.ndarray, slice], np.ndarray]
    ) -> np.ndarray:
        """A function of the latent values that keeps the draws apart: (chain, draw, row, ...)."""
        return self.by_chain(self.per_row(table, function, *self.row_shape, self.surface.n_draws))

    def by_chain(self, draws: np.ndarray) -> np.ndarray:
        """From (row, ..., draw) to (chain, draw, row, ...)."""
        return np.moveaxis(draws, -1, 0).reshape(self.n_chains, -1, *draws.shape[:-1])

    def draws(self, X: TableLike, latent: bool = False) -> np.ndarray:
        """The draws of each row's mean, or of its latent value."""
        convert = self.link.latent if latent else self.link.mean
        return self.by_draw(Table(X), lambda values, _: convert(values))

    def interval(self, X: TableLike, level: float) -> np.ndarray:
        """The credible interval of each row's mean."""
        check_between("level", level, 0, 1)
        mean = self.link.mean
        return self.per_row(
            Table(X),
            lambda values, _: mean_and_band(mean(values), level)[..., 1:],
            *self.row_shape,
            2,
        )

    def means_along(self, points: Points) -> AtPoints:
        """Mean curves at these values of the target."""
        latents = self.along(points)
        return lambda coefficients: self.link.mean(latents(coefficients))

    def curves(self, X: TableLike, grid: VectorLike | None, band: Band) -> Curves:
        """Each row's mean along the target."""
        table, points = Table(X), self.grid(grid)
        labels, band = self.labels_of_means(table, points), band.on(self.link.support)
        return self.summarise(table, points, band, self.means_along(points), labels)

    def curve_draws(self, X: TableLike, grid: VectorLike | None) -> np.ndarray:
        """Of the curves that effects compare, as (chain, draw, row, point)."""
        points, curves, _ = self.compared_along(grid, "difference")
        shape, table = (len(points), self.surface.n_draws), Table(X)
        design = self.schema.design(table, target_optional=True)
        return self.by_chain(
            self.surface.collect(design, lambda c, _: curves(c), shape, self.width(points))
        )

    def width(self, points: Points) -> int:
        """How many values a row has under one draw, on its way to a curve at these points."""
        return max([len(points), *self.row_shape])

    def summarise(
        self, table: Table, grid: Points, band: Band, draws: AtPoints, labels: Labels
    ) -> Curves:
        """Each row's mean and band, from a function that gives its draws on the grid."""
        summary = self.surface.collect(
            self.schema.design(table, target_optional=True),
            lambda coefficients, _: band.summarise(draws(coefficients)),
            (len(grid), N_STATISTICS),
            self.width(grid),
        )
        return self.result(summary, grid, labels)

    def result(self, summary: np.ndarray, grid: Points, labels: Labels) -> Curves:
        """From what `Band.summarise` gives for each row and point."""
        mean, lower, upper, median = np.moveaxis(summary, -1, 0).copy()
        return Curves(self.target.units.present(grid.copy()), mean, lower, upper, labels, median)

    def labels(self, table: Table, quantity: Any, ignored: Collection[int] = ()) -> Labels:
        """The user's names for a result on these rows. The `ignored` columns do not affect it."""
        rows = np.arange(table.n_rows) if table.index is None else np.asarray(table.index)
        name = (
            self.target.name if isinstance(self.target.name, str) else f"column {self.target.name}"
        )
        names = name_rows(self.schema, table, ignored)
        return Labels(name, quantity, rows, table.backend, row_names=names)

    def labels_of_means(
        self, table: Table, points: Points, prefix: str = "", ignored: Collection[int] = ()
    ) -> Labels:
        """The user's names for the means of these rows at these points."""
        return self.labels(table, f"{prefix}{self.quantity}", ignored)

    def timeline(self, points: Points, scale: str | None = None) -> Timeline | None:
        """How a comparison on this scale, or else a latent value, runs over follow-up."""
        return None

    def compared_along(self, grid: VectorLike | None, scale: str) -> tuple[Points, AtPoints, str]:
        """The points of an effect's curve, what the arms are compared in there, and its name."""
        return (points := self.grid(grid)), self.means_along(points), self.quantity

    def averaged_along(self, points: Points, scale: str) -> tuple[AtPoints, Finish] | None:
        """What to average over the rows, and what to make of it, if not just what is compared."""
        return None

    def averaging(
        self, table: Table, design: Design, sample_weight: VectorLike | None, population: bool
    ) -> Averaging:
        """How these rows count in an average."""
        clusters = [design.marks[mark] for mark in self.schema.clusters]
        return Averaging.of(table, clusters, sample_weight, population, self.weight_type)

    def compared_in_rows(
        self, table: Table, scale: str, assumed: Collection[str]
    ) -> tuple[Design, AtRows]:
        """The rows with the `assumed` marks, and what is compared at each row's own target."""
        design, position = self.locate(table, assumed)
        return design, self.means_at(position)

    def headlines(self, position: Points) -> dict[str, AtRows]:
        """What the summary's effects compare, in training rows at these positions."""
        return {"average effect": self.means_at(position)}

    def means_at(self, position: Points) -> AtRows:
        """Each row's mean at its position."""
        latents = self.at(position)
        return lambda *rows: self.link.mean(latents(*rows))

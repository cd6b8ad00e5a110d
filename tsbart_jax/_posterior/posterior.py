"""A finished fit, as predictions see it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from tsbart_jax._checks import check_between
from tsbart_jax._data.schema import Design, Schema
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._data.target import Points, Target
from tsbart_jax._posterior import groups
from tsbart_jax._posterior.curves import Curves, Labels
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._posterior.surface import AtPoints, AtRows, Surface


class Sampled(NamedTuple):
    """What the chains give, whatever the outcome."""

    schema: Schema
    target: Target
    surfaces: list[Surface]  # one for each of the fit's problems, such as competing causes
    trace: dict[str, np.ndarray]  # (chain, draw), on the standardised scale
    n_chains: int = 1


class EffectScale(NamedTuple):
    """One way to compare two arms."""

    ratio: bool  # or else a difference
    label: str  # with {} for the quantity
    odds: bool = False  # it compares the odds of chances


SCALES = {
    "difference": EffectScale(False, "difference in {}"),
    "ratio": EffectScale(True, "ratio in {}"),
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
    link: Link
    quantity: Any  # what a mean is called on a plot

    @classmethod
    def of(cls, sampled: Sampled, link: Link, quantity: Any, *more: Any) -> Self:
        """With the fields that a subclass adds as `more`."""
        schema, target, surfaces, trace, n_chains = sampled
        return cls(
            schema, target, Surface.side_by_side(surfaces), trace, n_chains, link, quantity, *more
        )

    def about(self, label: Any = None, cause: Any = None) -> "Posterior":
        """The same, for one class or one competing cause."""
        for name, value, owner in [("label", label, "classes"), ("cause", cause, "causes")]:
            if value is not None:
                raise ValueError(f"{name}= is for a model with {owner}. Leave it out.")
        return self

    def grid(self, grid: Any) -> Points:
        """The target's values that were asked for."""
        if grid is None:
            return self.target.grid
        values = read_vector(grid, "grid").as_ordered().complete("The grid", self.target.units)
        if not len(values):
            raise ValueError("grid is empty. Give at least one value of the target.")
        return values

    def locate(self, table: Table, any_arm: bool = False) -> tuple[Design, Points]:
        """The rows, and each one's position on the axis."""
        assert self.schema.target is not None
        column = self.schema.match(table).column(self.schema.target).as_ordered()
        position = self.target.position(column.complete("The target", self.target.units))
        return self.schema.design(table, any_arm=any_arm), position

    def along(self, points: Points) -> AtPoints:
        """Latent curves at these values of the target."""
        return groups.curves(self.surface, self.link, self.target.position(points))

    def at(self, position: Points) -> AtRows:
        """Each row's latent value at its position."""
        return groups.values(self.surface, self.link, position)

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

    def draws(self, X: Any, latent: bool = False) -> np.ndarray:
        """Of each row's mean, or of its latent value."""
        convert = self.link.latent if latent else self.link.mean
        return self.by_draw(Table(X), lambda values, _: convert(values))

    def interval(self, X: Any, level: float) -> np.ndarray:
        """Of each row's mean."""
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

    def curves(self, X: Any, grid: Any, level: float) -> Curves:
        """Each row's mean along the target."""
        table, points = Table(X), self.grid(grid)
        labels = self.labels_of_means(table, points)
        return self.summarise(table, points, level, self.means_along(points), labels)

    def summarise(
        self, table: Table, grid: Points, level: float, draws: AtPoints, labels: Labels
    ) -> Curves:
        """Each row's mean and band, from a function that gives its draws on the grid."""
        check_between("level", level, 0, 1)
        summary = self.surface.collect(
            self.schema.design(table, target_optional=True),
            lambda coefficients, _: mean_and_band(draws(coefficients), level),
            (len(grid), 3),
            max([len(grid), *self.row_shape]),
        )
        return self.result(summary, grid, labels)

    def result(self, summary: np.ndarray, grid: Points, labels: Labels) -> Curves:
        """From (row, point, 3) means and bands."""
        mean, lower, upper = np.moveaxis(summary, -1, 0).copy()
        return Curves(self.target.units.present(grid.copy()), mean, lower, upper, labels)

    def labels(self, table: Table, quantity: Any) -> Labels:
        """The user's names for a result on these rows."""
        rows = np.arange(table.n_rows) if table.index is None else np.asarray(table.index)
        name = self.target.name
        return Labels(
            name if isinstance(name, str) else f"column {name}", quantity, rows, table.backend
        )

    def labels_of_means(self, table: Table, points: Points, prefix: str = "") -> Labels:
        """The same, for means at these points."""
        return self.labels(table, f"{prefix}{self.quantity}")

    def compared_along(self, grid: Any, scale: str) -> tuple[Points, AtPoints, str]:
        """The points of an effect's curve, what the arms are compared in there, and its name."""
        return (points := self.grid(grid)), self.means_along(points), self.quantity

    def compared_in_rows(self, table: Table, scale: str) -> tuple[Design, AtRows]:
        """The rows, all in one arm, and what the arms are compared in at each row's target."""
        design, position = self.locate(table, any_arm=True)
        return design, self.headline(position)[1]

    def headline(self, position: Points) -> tuple[str, AtRows]:
        """What the summary's one effect compares, in training rows at these positions."""
        latents = self.at(position)
        return "average effect", lambda *rows: self.link.mean(latents(*rows))

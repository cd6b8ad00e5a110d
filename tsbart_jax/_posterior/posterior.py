"""A finished fit, as predictions see it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsbart_jax._checks import check_between, some
from tsbart_jax._data.schema import Design, Points, Schema, Target
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._posterior.curves import Curves, Labels
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._posterior.surface import Coefficients, CurveDraws, Surface


@dataclass(frozen=True)
class Posterior:
    """Nothing in it changes, so threads can share it."""

    schema: Schema
    target: Target
    outcome: Any  # says how a latent value becomes the user's number
    surface: Surface
    trace: dict[str, np.ndarray]  # (chain, draw), on the standardised scale
    n_chains: int = 1

    def grid(self, grid: Any) -> Points:
        """The target's values that were asked for."""
        target = self.target
        if grid is None:
            return target.grid
        values = read_vector(grid, "grid").as_ordered().complete("The grid", target.units)
        if not len(values):
            raise ValueError("grid is empty. Give at least one value of the target.")
        if self.outcome.by_period and not np.isin(values, target.grid).all():
            ends = some(target.units.present(target.grid))
            raise ValueError(f"A hazard belongs to a period: take grid from grid_ ({ends}).")
        return values

    def locate(self, table: Table) -> tuple[Design, Points]:
        """The rows, and each one's position on the axis."""
        column = self.schema.column(table, self.schema.target).as_ordered()
        position = self.target.position(column.complete("The target", self.target.units))
        return self.schema.design(table), position

    def along(self, points: Points) -> Callable[[Coefficients], CurveDraws]:
        """A function from coefficients to latent curves at these values of the target."""
        return self.surface.along(self.target.position(points))

    def per_row(
        self,
        table: Table,
        summarise: Callable[[np.ndarray, slice], np.ndarray],
        shape: tuple[int, ...],
    ) -> np.ndarray:
        """Summarise some rows' latent values at a time: (row, draw), or (row, period, draw)."""
        if self.outcome.by_period:
            curves, design = self.along(self.target.grid), self.schema.design(table)
            return self.surface.collect(
                design, lambda own, rows: summarise(curves(own), rows), shape, len(self.target.grid)
            )
        design, position = self.locate(table)
        value_of = self.surface.at(position)
        return self.surface.collect(
            design, lambda own, rows: summarise(value_of(own, rows), rows), shape
        )

    def by_draw(
        self, table: Table, function: Callable[[np.ndarray, slice], np.ndarray], *shape: int
    ) -> np.ndarray:
        """A function of the latent values that keeps the draws apart: (chain, draw, row, ...)."""
        draws = self.per_row(table, function, (*shape, self.surface.n_draws))
        return np.moveaxis(draws, -1, 0).reshape(self.n_chains, -1, *draws.shape[:-1])

    def draws(self, X: Any, latent: bool = False) -> np.ndarray:
        """Of each row's mean, or of its latent value."""
        link = self.outcome.latent if latent else self.outcome.mean
        shape = [len(self.target.grid)] if self.outcome.by_period else []
        return self.by_draw(Table(X), lambda values, _: link(values), *shape)

    def interval(self, X: Any, level: float) -> np.ndarray:
        """Of each row's mean."""
        check_between("level", level, 0, 1)
        link = self.outcome.mean
        return self.per_row(Table(X), lambda own, _: mean_and_band(link(own), level)[:, 1:], (2,))

    def curves(
        self,
        X: Any,
        grid: Points,
        level: float,
        transform: Callable[[CurveDraws], CurveDraws] | None = None,
        quantity: Any = None,
    ) -> Curves:
        """Summarise a transform, onto `grid`, of the latent curves there or in every period."""
        check_between("level", level, 0, 1)
        table, link = Table(X), transform or self.outcome.mean
        knots = self.target.grid if self.outcome.by_period else grid
        curves = self.along(knots)
        summary = self.surface.collect(
            self.schema.design(table, target_optional=True),
            lambda coefficients, _: mean_and_band(link(curves(coefficients)), level),
            (len(grid), 3),
            max(len(knots), len(grid)),
        )
        return self.result(summary, grid, self.labels(table, quantity or self.outcome.quantity))

    def result(self, summary: np.ndarray, grid: Points, labels: Labels) -> Curves:
        """From (row, point, 3) means and bands."""
        mean, lower, upper = np.moveaxis(summary, -1, 0).copy()
        return Curves(self.target.units.present(grid.copy()), mean, lower, upper, labels)

    def labels(self, table: Table, quantity: Any, column: Any = None) -> Labels:
        """The user's names for a result on these rows."""
        rows = np.arange(table.n_rows) if table.index is None else np.asarray(table.index)
        name = self.target.name
        return Labels(
            name if isinstance(name, str) else f"column {name}",
            quantity,
            rows,
            table.backend,
            column,
        )

"""A finished fit, as predictions see it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._checks import check_between, some
from tsbart_jax._data.schema import Design, Schema
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._data.target import Points, Target
from tsbart_jax._posterior.curves import Curves, Labels
from tsbart_jax._posterior.groups import Between
from tsbart_jax._posterior.monotone import MonotoneSurface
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
    # One for each competing cause. `surface` then only lays their coefficients side by side.
    causes: tuple[Surface, ...] = ()

    def grid(self, grid: Any) -> Points:
        """The target's values that were asked for."""
        target = self.target
        if grid is None:
            return target.grid
        values = read_vector(grid, "grid").as_ordered().complete("The grid", target.units)
        if not len(values):
            raise ValueError("grid is empty. Give at least one value of the target.")
        if (
            self.outcome.by_period
            and not np.isin(values := self.outcome.periods.snap(values), target.grid).all()
        ):
            ends = some(target.units.present(target.grid))
            raise ValueError(f"A hazard belongs to a period: take grid from grid_ ({ends}).")
        return values

    def locate(self, table: Table, any_arm: bool = False) -> tuple[Design, Points]:
        """The rows, and each one's position on the axis."""
        assert self.schema.target is not None
        column = self.schema.column(table, self.schema.target).as_ordered()
        position = self.target.position(column.complete("The target", self.target.units))
        return self.schema.design(table, any_arm=any_arm), position

    def along(self, points: Points) -> Callable[[Coefficients], CurveDraws]:
        """A function from coefficients to latent curves at these values of the target."""
        if len(self.causes) < 2:
            return self._along(self.surface, self.target.position(points))
        rates = self.rates(points)
        return lambda own: -special.ndtri_exp(-np.maximum(sum(rates(own)), 1e-300))

    def rates(self, points: Points) -> Callable[[Coefficients], list[CurveDraws]]:
        """A function from coefficients to each cause's -log(1 - hazard) in these periods."""
        surfaces, position = self.causes or (self.surface,), self.target.position(points)
        curves, ends = (
            [self._along(own, position) for own in surfaces],
            np.cumsum([own.rank for own in surfaces]),
        )
        return lambda own: [
            -special.log_ndtr(-curve(part))
            for curve, part in zip(curves, np.split(own, ends[:-1], axis=1), strict=True)
        ]

    def _along(self, surface: Surface, position: Points) -> Callable[[Coefficients], CurveDraws]:
        """A chance, unlike a mean, changes when it is averaged over groups."""
        curves, between = surface.along(position), Between.of(surface)
        if between is None or self.outcome.linear:
            return curves
        if not self.outcome.by_period:
            variances = between.part.variances(self._spread_at(position))
            return lambda own: between.average(curves(own), own, variances, False)
        every = self.target.position(self.target.grid)
        curves, variances = surface.along(every), between.part.variances(every)
        wanted = (
            np.abs(every - position[:, None]).argmin(1)
            if len(position) != len(every) or (position != every).any()
            else slice(None)
        )
        return lambda own: between.average(curves(own), own, variances, True)[:, wanted]

    def at(self, position: Points) -> Callable[[Coefficients, slice], np.ndarray]:
        """A function from some rows' coefficients to their latents, each at its own position."""
        value_of, between = self.surface.at(position), Between.of(self.surface)
        if between is None or self.outcome.linear:
            return value_of
        where = self._spread_at(position)
        return lambda own, rows: (
            value_of(own, rows) / np.sqrt(1 + between.variance(own, where[rows]))
        )

    def _spread_at(self, position: Points) -> Points:
        """A monotone curve stays so only if it is averaged alike all along."""
        return (
            np.full_like(position, 0.5) if isinstance(self.surface, MonotoneSurface) else position
        )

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
        value_of = self.at(position)
        return self.surface.collect(
            design, lambda own, rows: summarise(value_of(own, rows), rows), shape
        )

    def by_draw(
        self, table: Table, function: Callable[[np.ndarray, slice], np.ndarray], *shape: int
    ) -> np.ndarray:
        """A function of the latent values that keeps the draws apart: (chain, draw, row, ...)."""
        return self.by_chain(self.per_row(table, function, (*shape, self.surface.n_draws)))

    def by_chain(self, draws: np.ndarray) -> np.ndarray:
        """From (row, ..., draw) to (chain, draw, row, ...)."""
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

    def curves(self, X: Any, grid: Any, level: float) -> Curves:
        """Each row's mean along the target."""
        table, points = Table(X), self.grid(grid)
        curves, labels = self.along(points), self.labels(table, self.outcome.quantity)
        return self.summarise(
            table, points, level, lambda own: self.outcome.mean(curves(own)), labels
        )

    def summarise(
        self,
        table: Table,
        grid: Points,
        level: float,
        draws: Callable[[Coefficients], CurveDraws],
        labels: Labels,
    ) -> Curves:
        """Each row's mean and band, from a function that gives its draws on the grid."""
        check_between("level", level, 0, 1)
        summary = self.surface.collect(
            self.schema.design(table, target_optional=True),
            lambda coefficients, _: mean_and_band(draws(coefficients), level),
            (len(grid), 3),
            max(len(grid), len(self.target.grid) * self.outcome.by_period),
        )
        return self.result(summary, grid, labels)

    def result(self, summary: np.ndarray, grid: Points, labels: Labels) -> Curves:
        """From (row, point, 3) means and bands."""
        mean, lower, upper = np.moveaxis(summary, -1, 0).copy()
        return Curves(self.target.units.present(grid.copy()), mean, lower, upper, labels)

    def widths(self, points: Points) -> Points | None:
        """Of the periods that end at these points, if hazards have periods and they are unequal."""
        if not self.outcome.by_period:
            return None
        widths = self.outcome.periods.widths.copy()
        if self.outcome.periods.discrete:  # the first has no true start
            widths[0] = widths[1]
        if np.allclose(widths, widths[-1], rtol=1e-3, atol=0) or not widths.all():
            return None
        return widths[np.searchsorted(self.target.grid, points)] / self.target.units.day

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

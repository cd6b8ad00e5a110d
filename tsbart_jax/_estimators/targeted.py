"""What the regressor and the classifier share: a target that is a column of X."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tsbart_jax._checks import check_between, check_choice
from tsbart_jax._data.features import Weights
from tsbart_jax._data.outcomes import check_weights, weighted_rows
from tsbart_jax._data.peers import ALONE, Peers
from tsbart_jax._data.schema import Points, Schema, Target, learn_knots, learn_schema, learn_target
from tsbart_jax._data.table import Table, locate
from tsbart_jax._estimators.curves import CurveEstimator
from tsbart_jax._estimators.settings import kappa_grid, period_of, resolve_kernel
from tsbart_jax._estimators.shards import Rows
from tsbart_jax._posterior.archive import PathLike
from tsbart_jax._posterior.curves import Curves
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._posterior.surface import Surface

FEWEST_KNOTS, MOST_KNOTS, KNOTS_PER_CROSSING = 256, 512, 64


@dataclass(eq=False, repr=False)
class TargetedEstimator(CurveEstimator):
    """Each row has one value of the target."""

    target: Any = None

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 30.0,
    ) -> Self:
        """Sample the posterior. A weight of k counts a row k times.

        With `checkpoint`, the fit is saved to that path as it goes, and resumes from it if it is
        there. Ctrl-C returns the model with the draws so far, and `complete_` false.
        """
        return self._fit_data(X, y, sample_weight, checkpoint, checkpoint_seconds)

    def _learn(self, table: Table, weight: Weights, peers: Peers) -> tuple[Schema, Target, Points]:
        if self.target is None:
            raise ValueError(
                "target is required: the name or position of the column of X to be smooth in."
            )
        if not table.names:
            raise ValueError(
                f"X has 0 feature(s) (shape=({table.n_rows}, 0)) while a minimum of 1 is required: "
                "the target."
            )
        position, kept = locate(table.names, self.target, "target"), weighted_rows(weight)
        column = table.column(position)
        column.complete("The target")
        period = period_of(resolve_kernel(self, column.units))
        monotone = getattr(self, "monotone", None)
        check_choice("monotone", monotone, [None, "increasing", "decreasing"])
        if monotone and period:
            raise ValueError(
                "A periodic curve cannot be monotone. Drop monotone, or change the kernel."
            )
        target = learn_target(column.take(kept), weight[kept], period, peers)
        schema = learn_schema(table, position, kept, weight[kept], peers)
        return schema, target, target.axis.position(column.values[kept])

    def _design(self, table: Table) -> tuple[Schema, Target]:
        return self._learn(table, np.ones(table.n_rows), ALONE)[:2]

    def _rows(self, table: Table, weight: Weights, peers: Peers) -> tuple[Rows, Points]:
        """The rows that have weight, and their exact positions."""
        schema, target, position = self._learn(table, weight, peers)
        check_weights(weight, peers)
        kept = weighted_rows(weight)
        wanted = math.ceil(KNOTS_PER_CROSSING * target.axis.crossings(kappa_grid(self)[-1]))
        knots, knot = learn_knots(
            position, weight[kept], min(max(wanted, FEWEST_KNOTS), MOST_KNOTS), peers
        )
        if len(knots) < 2:
            raise ValueError(
                f"The target {target.name!r} is constant within the period. Check the period."
            )
        return Rows(
            schema, target, schema.encode(table, kept), weight[kept], knots, knot, peers
        ), position

    def _locate(self, schema: Schema, target: Target, table: Table) -> tuple[np.ndarray, Points]:
        column = schema.column(table, schema.features.index(None)).as_ordered()
        return schema.encode(table), target.position(column.complete("The target", target.units))

    def _draws(
        self, surface: Surface, schema: Schema, target: Target, table: Table, latent: bool
    ) -> np.ndarray:
        codes, position = self._locate(schema, target, table)
        value_of, link = surface.at(position), self._latent if latent else self._mean
        return surface.collect(codes, lambda *piece: link(value_of(*piece)), (surface.n_draws,))

    def _latent(self, latent: np.ndarray) -> np.ndarray:
        return latent

    def _per_row(
        self,
        table: Table,
        summarise: Callable[[np.ndarray, slice], np.ndarray],
        shape: tuple[int, ...],
    ) -> np.ndarray:
        """Summarise some rows' (row, draw) values of the surface at a time."""
        surface = self._surface()
        codes, position = self._locate(self._fit.schema, self._fit.target, table)
        value_of = surface.at(position)
        return surface.collect(
            codes, lambda part, rows: summarise(value_of(part, rows), rows), shape
        )

    def predict_interval(self, X: Any, level: float = 0.95, noise: bool = False) -> np.ndarray:
        """The equal-tailed interval of each row's mean or probability: (row, 2).

        For the regressor, `noise=True` gives the interval for a new observation.
        """
        check_between("level", level, 0, 1)
        if noise:
            raise ValueError(
                "noise=True is for the regressor: a class has no interval. Leave it out."
            )
        return self._per_row(
            Table(X), lambda draws, _: mean_and_band(self._mean(draws), level)[:, 1:], (2,)
        )

    def predict_curves(self, X: Any, grid: Any = None, level: float = 0.95) -> Curves:
        """Each row's curve over the target, whose column `X` may omit.

        By default `grid` is the target's training values, or 50 even points if it had more.
        """
        points = self._grid(grid)
        return self._curves(X, points, points, level, self._quantity(), self._mean)

"""What all estimators can say along their target: curves, effects and draws from the prior."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._checks import check_between, check_integer, warn
from tsbart_jax._data.features import Feature
from tsbart_jax._data.schema import Points, Schema, Target
from tsbart_jax._data.table import Table, locate, read_vector
from tsbart_jax._estimators.base import Estimator
from tsbart_jax._estimators.prior_draws import draw_forests
from tsbart_jax._estimators.settings import (
    check_settings,
    kappa_grid,
    leaf_limit,
    resolve_kernel,
    resolve_seed,
)
from tsbart_jax._model.baseline import Baseline
from tsbart_jax._model.basis import make_basis
from tsbart_jax._model.prior import Prior
from tsbart_jax._posterior.curves import Curves, Effects, Labels
from tsbart_jax._posterior.effects import effects
from tsbart_jax._posterior.regions import find_regions
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._posterior.surface import CurveDraws, Surface
from tsbart_jax._running import memory
from tsbart_jax._running.placement import count_threads

QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
MOST_LEVELS = 7


class CurveEstimator(Estimator):
    """The mean is the probit of the surface, unless a subclass says otherwise."""

    def _mean(self, latent: np.ndarray) -> np.ndarray:
        return special.ndtr(latent)

    def _quantity(self) -> Any:
        """What the mean is called on a plot."""
        raise NotImplementedError

    def _design(self, table: Table) -> tuple[Schema, Target]:
        """The columns and the target's range, from X alone."""
        raise NotImplementedError

    def _draws(
        self, surface: Surface, schema: Schema, target: Target, table: Table, latent: bool
    ) -> np.ndarray:
        """The mean, or the latent surface, for each row, with the draws last."""
        raise NotImplementedError

    def _grid(self, grid: Any) -> Points:
        target = self._fitted().target
        if grid is None:
            return target.grid
        values = read_vector(grid, "grid").complete("The grid", target.units)
        if not len(values):
            raise ValueError("grid is empty. Give at least one value of the target.")
        return values

    def _labels(self, table: Table, quantity: Any, column: Any = None) -> Labels:
        target = self._fit.target
        rows = np.arange(table.n_rows) if table.index is None else np.asarray(table.index)
        name = target.name if isinstance(target.name, str) else f"column {target.name}"
        return Labels(name, quantity, rows, table.backend, column)

    def _curves(
        self,
        X: Any,
        knots: Points,
        grid: Points,
        level: float,
        quantity: Any,
        transform: Callable[[CurveDraws], CurveDraws],
    ) -> Curves:
        """Summarise a transform, onto `grid`, of the surface at `knots`."""
        check_between("level", level, 0, 1)
        fit, table, surface = self._fit, Table(X), self._surface()
        codes = fit.schema.encode(table, target_optional=True)
        curves = surface.along(fit.target.position(knots))
        summary = surface.collect(
            codes,
            lambda coefficients, _: mean_and_band(transform(curves(coefficients)), level),
            (len(grid), 3),
            max(len(knots), len(grid)),
        )
        mean, lower, upper = np.moveaxis(summary, -1, 0).copy()
        return Curves(
            fit.target.units.present(grid.copy()), mean, lower, upper, self._labels(table, quantity)
        )

    def predict_draws(self, X: Any, latent: bool = False) -> np.ndarray:
        """Draws of the mean or the probability, (chain, draw, row).

        For survival, of the hazard, (chain, draw, row, period). With `latent=True`, probabilities
        stay on the probit scale; the regressor's mean is its own latent value.
        """
        fit = self._fitted()
        return self._by_chain(
            self._draws(self._surface(), fit.schema, fit.target, Table(X), latent)
        )

    def ice(
        self,
        X: Any,
        column: Any,
        *,
        values: Any = None,
        grid: Any = None,
        level: float = 0.95,
        centered: bool = False,
    ) -> Effects:
        """Each row's curve with `column` set to each of `values`: (row, value, point).

        `values` defaults to the levels or distinct values, or to five quantiles, of the column in
        `X`. With `centered=True`, each draw's curve at the first value is subtracted.
        """
        return self._effects(X, column, values, grid, level, centered, averaged=False)

    def partial_dependence(
        self,
        X: Any,
        column: Any,
        *,
        values: Any = None,
        grid: Any = None,
        level: float = 0.95,
        centered: bool = False,
    ) -> Effects:
        """As `ice`, averaged over the rows of `X` within each draw: (value, point)."""
        return self._effects(X, column, values, grid, level, centered, averaged=True)

    def _effects(
        self,
        X: Any,
        column: Any,
        values: Any,
        grid: Any,
        level: float,
        centered: bool,
        averaged: bool,
    ) -> Effects:
        check_between("level", level, 0, 1)
        fit, table, surface, points = self._fitted(), Table(X), self._surface(), self._grid(grid)
        position = locate(fit.schema.names, column, "column")
        feature = fit.schema.features[position]
        if feature is None:
            raise ValueError(
                f"{column!r} is the target, which every curve runs along. Use predict_curves."
            )
        if values is None:
            values = _typical_values(feature, fit.schema.column(table, position, True))
        settings = read_vector(values, feature.name)
        if not len(settings.values):
            raise ValueError(f"There are no values of {column!r} to try. Pass some as values=.")
        value_codes, note = feature.encode(settings)
        if note:
            warn(f"Among the values asked for, {note}, never seen in training.")
        usable = list(fit.schema.usable)
        curves = surface.along(fit.target.position(points))
        summary = effects(
            surface,
            fit.schema.encode(table, target_optional=True),
            usable.index(position) if position in usable else None,
            value_codes,
            lambda coefficients: self._mean(curves(coefficients)),
            len(points),
            level,
            averaged,
            centered,
        )
        mean, lower, upper = np.moveaxis(summary, -1, 0).copy()
        quantity = f"change in {self._quantity()}" if centered else self._quantity()
        labels = self._labels(table, quantity, feature.name)
        return Effects(
            values if hasattr(values, "tz") else np.atleast_1d(values),
            fit.target.units.present(points.copy()),
            mean,
            lower,
            upper,
            labels,
        )

    def sample_prior(self, X: Any, n_draws: int) -> np.ndarray:
        """Independent draws of the mean under the prior: (draw, row), or (draw, row, period).

        Before `fit`, the bins and the target's range come from `X`, the baseline is 0 and tau0
        defaults to 1. After it, they are the fitted model's, as is kappa.
        """
        check_settings(self)
        check_integer("n_draws", n_draws, 1)
        table, prior = Table(X), self.prior or Prior()
        if self.__sklearn_is_fitted__():
            fit, problem = self._fit, self._fit.job.problem
            schema, target, baseline, basis = (
                fit.schema,
                fit.target,
                fit.baseline,
                fit.candidate.basis,
            )
            trees, n_trees, max_leaves = problem.tree_prior, problem.n_trees, problem.max_leaves
            tau0, learned = problem.tau0, problem.learn_scale
        else:
            if len(kappas := kappa_grid(self)) > 1:
                raise ValueError("sample_prior needs one kappa before fit. Set kappa to a number.")
            schema, target = self._design(table)
            kernel, ends = resolve_kernel(self, target.units), np.array([0.0, 1.0])
            basis, baseline = (
                make_basis(kernel, kappas[0], target.axis, ends),
                Baseline(ends, 0 * ends, 0.0, None, False),
            )
            trees, n_trees = schema.tree_prior(prior, self.max_depth), self.n_trees
            max_leaves, tau0, learned = (
                leaf_limit(self, table.n_rows),
                prior.tau0 or 1.0,
                prior.learn_eta,
            )
        memory.require_memory(memory.draw_needs(n_draws * max_leaves // 3, n_trees, basis.rank))
        rng = np.random.default_rng(resolve_seed(self.random_state))
        scale = tau0 * (np.abs(rng.standard_cauchy(n_draws)) if learned else np.ones(n_draws))
        regions = find_regions([draw_forests(rng, trees, scale, n_trees, max_leaves, basis.rank)])
        surface = Surface(regions, basis, baseline, count_threads(self.n_jobs))
        return np.moveaxis(self._draws(surface, schema, target, table, False), -1, 0)


def _typical_values(feature: Feature, column: Any) -> np.ndarray:
    """All training levels or values if they are few; else X's commonest, or its quantiles."""
    if feature.categorical:
        counts = np.bincount(feature.encode(column)[0], minlength=feature.n_codes + 1)
        order = np.argsort(-counts[1 : len(feature.labels) + 1], kind="stable")
        return np.array(feature.labels, object)[np.sort(order[:MOST_LEVELS])]
    seen = column.as_ordered().numbers("Column", feature.units)
    seen = seen[~np.isnan(seen)]
    if len(feature.centres) <= MOST_LEVELS:
        return feature.units.present(feature.centres.copy())
    # A few rows have no quantiles to speak of, so the training bins stand in for them.
    source = seen if len(seen) >= 20 else feature.centres
    return feature.units.present(np.unique(np.quantile(source, QUANTILES, method="nearest")))

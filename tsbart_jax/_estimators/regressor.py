"""Continuous outcomes."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from tsbart_jax._checks import check_between, warn
from tsbart_jax._data.linear import residual_spread
from tsbart_jax._data.outcomes import learn_scale, read_response, read_weights, weighted_rows
from tsbart_jax._data.peers import Peers
from tsbart_jax._data.schema import Points
from tsbart_jax._data.table import Table
from tsbart_jax._estimators.fit import Reading
from tsbart_jax._estimators.shards import Arranged, Rows, gaussian_shards, rounded_shards
from tsbart_jax._estimators.targeted import TargetedEstimator
from tsbart_jax._model.baseline import Baseline, gaussian_baseline
from tsbart_jax._model.prior import Prior
from tsbart_jax._posterior.statistics import log_interval, mixture_quantile


@dataclass(eq=False, repr=False)
class TSBARTRegressor(RegressorMixin, TargetedEstimator):
    """A sum of trees whose leaves are smooth curves in one column, with normal errors.

    Parameters
    ----------
    target
        The name or position of the column of `X` to be smooth in. Required.
    kappa
        How often a curve is expected to cross the baseline. A sequence, or "auto", is tuned over.
    monotone
        "increasing" or "decreasing" projects each draw's curve onto such functions of the target.
    rounded_to
        Responses on a multiple of this are taken as rounded to it, and others as exact.

    The other arguments, which all the estimators share, are listed in docs/reference.md.
    """

    _: KW_ONLY
    monotone: str | None = None
    rounded_to: float | None = None

    def _read(self, table: Table, y: Any, sample_weight: Any, peers: Peers, **more: Any) -> Reading:
        if self.rounded_to is not None:
            check_between("rounded_to", self.rounded_to)
        column, weight = read_response(table, y), read_weights(table, sample_weight)
        rows, position = self._rows(table, weight, peers)
        column = column.take(weighted_rows(weight))
        scale = learn_scale(column, rows.weight, self.rounded_to, peers)
        response, width = (
            scale.standardise(column.values),
            scale.widths(column.values) / scale.spread,
        )
        n_rounded, n_exact = peers.sum([rows.weight @ (width > 0), rows.weight @ (width == 0)])
        facts = {"response": f"{scale.name}, mean {scale.centre:.6g}, sd {scale.spread:.4g}"}
        if self.rounded_to is not None:
            facts["rounded responses"] = f"{n_rounded:,.10g}"
            if not n_rounded:
                warn(
                    f"No {scale.name!r} is a multiple of rounded_to={self.rounded_to}. Check its "
                    "units."
                )

        def arrange() -> Arranged:
            prior, features = self.prior or Prior(), list(rows.schema.usable.values())
            baseline = fit_baseline(rows, response, self.baseline == "smooth")
            sigma = prior.sigma / scale.spread if prior.sigma else None
            sigma = sigma or residual_spread(
                features, rows.codes, position, response, rows.weight, peers
            )
            centred = response - baseline(position)
            if n_rounded:
                shards = rounded_shards(rows, centred, width, prior, sigma)
            else:
                shards = gaussian_shards(rows, centred, prior, sigma)
            return Arranged(
                baseline, shards, prior.tau0 / scale.spread if prior.tau0 else 1.0, "gaussian"
            )

        observed = [
            column.values,
            position,
            np.array([rows.target.axis.low, rows.target.axis.high]),
        ]
        return Reading(rows, scale, observed, facts, arrange, float(n_exact))

    def _mean(self, latent: np.ndarray) -> np.ndarray:
        if self.__sklearn_is_fitted__():  # prior draws before a fit have no units
            latent *= self._fit.outcome.spread
            latent += self._fit.outcome.centre
        return latent

    _latent = _mean

    def _quantity(self) -> Any:
        return self._fit.outcome.name

    def predict(self, X: Any) -> np.ndarray:
        """The posterior mean of each row."""
        fit = self._fitted()
        return self._mean(self._surface().mean(*self._locate(fit.schema, fit.target, Table(X))))

    def predict_interval(self, X: Any, level: float = 0.95, noise: bool = False) -> np.ndarray:
        """The equal-tailed interval of each row's mean or, with `noise`, of a new observation."""
        if not noise:
            return super().predict_interval(X, level)
        check_between("level", level, 0, 1)
        sigma, shares = self._sigma(), ((1 - level) / 2, (1 + level) / 2)

        def ends(draws: np.ndarray, rows: slice) -> np.ndarray:
            return np.stack([mixture_quantile(draws, sigma, share) for share in shares], axis=1)

        return self._mean(self._per_row(Table(X), ends, (2,)))

    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
        """Log densities, or log probabilities of rounded responses: (chain, draw, row)."""
        sigma, scale, table = self._sigma(), self._fit.outcome, Table(X)
        values = read_response(table, y).values
        response, width = (
            (values - scale.centre) / scale.spread,
            scale.widths(values) / scale.spread,
        )

        def of_rows(draws: np.ndarray, rows: slice) -> np.ndarray:
            errors, rounded = (response[rows, None] - draws) / sigma, width[rows] > 0
            result = -(errors**2) / 2 - np.log(np.sqrt(2 * np.pi) * sigma * scale.spread)
            result[rounded] = log_interval(errors[rounded], width[rows][rounded, None] / sigma)
            return result

        return self._by_chain(self._per_row(table, of_rows, sigma.shape))

    def _sigma(self) -> np.ndarray:
        fit = self._fitted()
        return fit.trace()["sigma"].ravel() / fit.spread


def fit_baseline(rows: Rows, response: Points, smooth: bool) -> Baseline:
    """From all hosts' totals at each knot."""
    assert rows.knot is not None
    sums = [np.bincount(rows.knot, rows.weight * response**k, len(rows.knots)) for k in (0, 1)]
    weight, total = rows.peers.sum(sums)
    squares = float(rows.peers.sum(rows.weight @ (response - (total / weight)[rows.knot]) ** 2))
    periodic = bool(rows.target.axis.period)
    return gaussian_baseline(rows.knots, weight, total / weight, squares, smooth, periodic)

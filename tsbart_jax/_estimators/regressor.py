"""Continuous outcomes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from tsbart_jax._estimators.docs import documented
from tsbart_jax._estimators.targeted import Targeted
from tsbart_jax._outcomes.continuous import centiles
from tsbart_jax._outcomes.continuous import posterior as continuous
from tsbart_jax._outcomes.continuous.outcome import Continuous, ContinuousSettings
from tsbart_jax._posterior.bands import Band
from tsbart_jax._reports import calibration
from tsbart_jax._results.curves import Effects
from tsbart_jax._types import Axes, TableLike, VectorLike


@documented("regression")
@dataclass(eq=False, repr=False)
class TSBARTRegressor(RegressorMixin, Targeted[continuous.ContinuousPosterior], ContinuousSettings):
    """A sum of trees whose leaves are smooth curves in one column, for a continuous outcome.

    Attributes
    ----------


    Examples
    --------
    >>> ax = model.predict_curves(X.head(3)).plot()
    """

    __module__, _outcome = "tsbart_jax", Continuous

    @documented("regression")
    def predict(self, X: TableLike) -> np.ndarray:
        """Each row's posterior mean.

        Returns
        -------
        ndarray of shape (row,)
            In the units of the response.

        Examples
        --------
        >>> model.predict(X.head(3)).shape
        (3,)
        """
        return continuous.mean(self._posterior(), X)

    @documented("regression")
    def predict_interval(
        self, X: TableLike, level: float = 0.95, noise: bool = False
    ) -> np.ndarray:
        """The interval of each row's mean, or of a new observation.

        Returns
        -------
        ndarray of shape (row, 2)
            The lower and the upper end.

        Examples
        --------
        >>> lower, upper = model.predict_interval(X, noise=True).T
        """
        if noise:
            return continuous.new_observation(self._posterior(), X, level)
        return self._posterior().interval(X, level)

    @documented("regression", X="curves", q="centiles")
    def predict_centiles(
        self,
        X: TableLike,
        q: VectorLike = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
        grid: VectorLike | None = None,
        level: float = 0.95,
        *,
        band: str = "pointwise",
    ) -> Effects:
        """The centiles of a new response along the target, for subjects like each row.

        They never cross. Unless the response is symmetric, fit with `errors="skewed"`.

        Returns
        -------
        Effects
            The posterior mean and band of each centile, as (row, share, point). Its plot is a
            centile chart.

        Examples
        --------
        >>> model.predict_centiles(X.head(1)).mean.shape
        (1, 7, 8)
        """
        return centiles.centiles(self._posterior(), X, q, grid, Band(level, band))

    @documented("regression")
    def z_score(self, X: TableLike, y: VectorLike) -> np.ndarray:
        """Where each response lies in its row's predictive distribution, as a normal score.

        Returns
        -------
        ndarray of shape (row,)
            A score of 0 is the median, and 1.88 is the 97th centile.

        Examples
        --------
        >>> unusual = abs(model.z_score(X, y)) > 2
        """
        return centiles.z_scores(self._posterior(), X, y)

    @documented("regression", sample_weight="average")
    def plot_fit(
        self,
        X: TableLike,
        y: VectorLike,
        ax: Axes | None = None,
        *,
        sample_weight: VectorLike | None = None,
        **style: Any,
    ) -> Any:
        """Draw three quantiles of `y` along the target, against the model's bands for them.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.

        Examples
        --------
        >>> ax = model.plot_fit(X, y)
        """
        return continuous.plot_fit(self._posterior(), X, y, sample_weight, ax, style)

    @documented("regression", sample_weight="average")
    def plot_calibration(
        self,
        X: TableLike,
        y: VectorLike,
        ax: Axes | None = None,
        *,
        sample_weight: VectorLike | None = None,
        **style: Any,
    ) -> Any:
        """Draw the mean response against the prediction, as a smooth curve with its band.

        A calibrated model follows the diagonal. Pass rows that were not used in `fit`.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.

        Examples
        --------
        >>> ax = model.plot_calibration(X, y)
        """
        pairs = continuous.means_and_responses(self._posterior(), X, y, sample_weight)
        return calibration.plot(pairs, ax, style)

    @documented("regression")
    def log_likelihood(self, X: TableLike, y: VectorLike) -> np.ndarray:
        """Each row's log likelihood under each draw.

        Returns
        -------
        ndarray of shape (chain, draw, row)
            Log densities, or log probabilities of rounded responses.

        Examples
        --------
        >>> model.log_likelihood(X, y).shape[2]
        300
        """
        return continuous.log_likelihood(self._posterior(), X, y)

    def _pointwise(
        self, X: TableLike, y: VectorLike, weight: np.ndarray, **more: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        posterior = self._posterior()
        return continuous.log_likelihood(posterior, X, y, posterior.precisions(weight)), weight

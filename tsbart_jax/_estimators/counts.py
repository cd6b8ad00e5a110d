"""Counts and rates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from tsbart_jax._estimators.docs import documented
from tsbart_jax._estimators.targeted import Targeted
from tsbart_jax._outcomes.counts import posterior as counts
from tsbart_jax._outcomes.counts.outcome import Counts
from tsbart_jax._outcomes.counts.reading import CountSettings
from tsbart_jax._reports import calibration
from tsbart_jax._types import Axes, TableLike, VectorLike


@documented("counts")
@dataclass(eq=False, repr=False)
class TSBARTCounts(RegressorMixin, Targeted[counts.CountPosterior], CountSettings):
    """A negative binomial model for counts, whose log rate is smooth in one column.

    Where `X` has the exposure column, `predict`, `predict_draws` and `predict_interval` are for
    the count, and otherwise for the rate. Curves, effects and contrasts are always of the rate.

    Attributes
    ----------


    Examples
    --------
    >>> ax = model.predict_curves(X.head(3)).plot()
    """

    __module__, _outcome = "tsbart_jax", Counts

    @documented("counts")
    def predict(self, X: TableLike) -> np.ndarray:
        """Each row's expected count or, without the exposure column, its rate.

        Returns
        -------
        ndarray of shape (row,)
            The posterior mean.

        Examples
        --------
        >>> model.predict(X.head(3).drop(columns="years")).shape  # events a year
        (3,)
        """
        return counts.mean(self._posterior(), X)

    @documented("counts")
    def predict_interval(
        self, X: TableLike, level: float = 0.95, noise: bool = False
    ) -> np.ndarray:
        """The interval of each row's expected count or rate, or of a new count.

        Returns
        -------
        ndarray of shape (row, 2)
            The lower and the upper end. A new count's includes both, and is for one unit of
            exposure if `X` lacks that column.

        Examples
        --------
        >>> lower, upper = model.predict_interval(X, noise=True).T
        """
        if noise:
            return counts.new_count(self._posterior(), X, level)
        return self._posterior().interval(X, level)

    @documented("counts")
    def score(self, X: TableLike, y: VectorLike, sample_weight: VectorLike | None = None) -> float:
        """The share of the Poisson deviance that is explained.

        Returns
        -------
        float
            At most 1. One rate for all the rows scores 0.

        Examples
        --------
        >>> model.score(X, y) > 0
        True
        """
        return counts.score(self._posterior(), X, y, sample_weight)

    @documented("counts", sample_weight="average")
    def plot_fit(
        self,
        X: TableLike,
        y: VectorLike,
        ax: Axes | None = None,
        *,
        sample_weight: VectorLike | None = None,
        **style: Any,
    ) -> Any:
        """Draw the observed rate along the target, against the model's band for it.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.

        Examples
        --------
        >>> ax = model.plot_fit(X, y)
        """
        return counts.plot_fit(self._posterior(), X, y, sample_weight, ax, style)

    @documented("counts", sample_weight="average")
    def plot_calibration(
        self,
        X: TableLike,
        y: VectorLike,
        ax: Axes | None = None,
        *,
        sample_weight: VectorLike | None = None,
        **style: Any,
    ) -> Any:
        """Draw the mean count against the expected count, as a smooth curve with its band.

        A calibrated model follows the diagonal. Pass rows that were not used in `fit`.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.

        Examples
        --------
        >>> ax = model.plot_calibration(X, y)
        """
        pairs = counts.means_and_counts(self._posterior(), X, y, sample_weight)
        return calibration.plot(pairs, ax, style)

    @documented("counts")
    def log_likelihood(self, X: TableLike, y: VectorLike) -> np.ndarray:
        """Each row's log likelihood under each draw.

        Returns
        -------
        ndarray of shape (chain, draw, row)
            The log probability of the row's count.

        Examples
        --------
        >>> model.log_likelihood(X, y).shape[2]
        300
        """
        return counts.log_likelihood(self._posterior(), X, y)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

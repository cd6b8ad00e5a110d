"""Continuous outcomes."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from tsbart_jax._estimators.docs import documented
from tsbart_jax._estimators.targeted import Targeted
from tsbart_jax._fitting.outcomes.continuous import Continuous
from tsbart_jax._posterior import continuous


@documented("regression")
@dataclass(eq=False, repr=False)
class TSBARTRegressor(RegressorMixin, Targeted[continuous.ContinuousPosterior]):
    """A sum of trees whose leaves are smooth curves in one column, for a continuous outcome.

    Attributes
    ----------


    Examples
    --------
    >>> ax = model.predict_curves(X.head(3)).plot()
    """

    __module__, _outcome = "tsbart_jax", Continuous

    target: Any = None
    _: KW_ONLY
    monotone: str | None = None
    rounded_to: float | None = None
    variance: str = "constant"
    errors: str = "normal"

    @documented("regression")
    def predict(self, X: Any) -> np.ndarray:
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
    def predict_interval(self, X: Any, level: float = 0.95, noise: bool = False) -> np.ndarray:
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

    @documented("regression", sample_weight="average")
    def plot_fit(
        self, X: Any, y: Any, ax: Any = None, *, sample_weight: Any = None, **style: Any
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

    @documented("regression")
    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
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
        self, X: Any, y: Any, weight: np.ndarray, **more: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        posterior = self._posterior()
        return continuous.log_likelihood(posterior, X, y, posterior.precisions(weight)), weight

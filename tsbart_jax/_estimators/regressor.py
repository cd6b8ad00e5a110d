"""Continuous outcomes."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from tsbart_jax._estimators.base import Estimator
from tsbart_jax._fitting.outcomes.continuous import Continuous
from tsbart_jax._posterior import continuous
from tsbart_jax._posterior.curves import Curves


@dataclass(eq=False, repr=False)
class TSBARTRegressor(RegressorMixin, Estimator):
    """A sum of trees whose leaves are smooth curves in one column, for a continuous outcome.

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
    variance
        "smooth" lets the noise change along the target.
    errors
        "student" gives it heavy tails, with learned degrees of freedom.

    The other arguments, which all the estimators share, are listed in docs/reference.md.
    """

    __module__, _outcome = "tsbart_jax", Continuous

    target: Any = None
    _: KW_ONLY
    monotone: str | None = None
    rounded_to: float | None = None
    variance: str = "constant"
    errors: str = "normal"

    def predict(self, X: Any) -> np.ndarray:
        """The posterior mean of each row."""
        return continuous.mean(self._posterior(), X)

    def predict_interval(self, X: Any, level: float = 0.95, noise: bool = False) -> np.ndarray:
        """The equal-tailed interval of each row's mean or, with `noise`, of a new observation."""
        if noise:
            return continuous.new_observation(self._posterior(), X, level)
        return self._posterior().interval(X, level)

    def predict_curves(self, X: Any, grid: Any = None, level: float = 0.95) -> Curves:
        """Each row's mean over the target, whose column `X` may omit.

        By default `grid` is the target's training values, or 50 even points if it had more.
        """
        return self._posterior().curves(X, grid, level)

    def plot_fit(self, X: Any, y: Any, ax: Any = None) -> Any:
        """Draw quantiles of `y` against the model's bands, and return the axis."""
        return continuous.plot_fit(self._posterior(), X, y, ax)

    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
        """Log densities, or log probabilities of rounded responses: (chain, draw, row)."""
        return continuous.log_likelihood(self._posterior(), X, y)

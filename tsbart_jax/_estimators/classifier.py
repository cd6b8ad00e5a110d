"""Binary outcomes."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin

from tsbart_jax._estimators.base import Estimator
from tsbart_jax._fitting.outcomes.binary import Binary
from tsbart_jax._posterior import binary
from tsbart_jax._posterior.curves import Curves


@dataclass(eq=False, repr=False)
class TSBARTClassifier(ClassifierMixin, Estimator):
    """A probit model for two classes, whose probability is smooth in one column.

    Parameters
    ----------
    target
        The name or position of the column of `X` to be smooth in. Required.
    kappa
        How often a curve is expected to cross the baseline. A sequence, or "auto", is tuned over.
    monotone
        "increasing" or "decreasing" projects each draw's curve onto such functions of the target.
    sampler
        "latent" or "surrogate", which have the same posterior. "auto" chooses from the data.

    The other arguments, which all the estimators share, are listed in docs/reference.md.
    """

    __module__, _outcome = "tsbart_jax", Binary

    target: Any = None
    _: KW_ONLY
    monotone: str | None = None
    sampler: str = "auto"

    def predict_proba(self, X: Any) -> np.ndarray:
        """Posterior mean probabilities, (row, 2), in the order of `classes_`."""
        return binary.probabilities(self._posterior(), X)

    def predict(self, X: Any) -> np.ndarray:
        """The more probable class of each row."""
        second = self.predict_proba(X)[:, 1] > 0.5
        return self.classes_[second.astype(int)]

    def predict_interval(self, X: Any, level: float = 0.95, noise: bool = False) -> np.ndarray:
        """The equal-tailed interval of each row's probability: (row, 2)."""
        if noise:
            raise ValueError(
                "noise=True is for the regressor: a class has no interval. Leave it out."
            )
        return self._posterior().interval(X, level)

    def predict_curves(self, X: Any, grid: Any = None, level: float = 0.95) -> Curves:
        """Each row's probability over the target, whose column `X` may omit.

        By default `grid` is the target's training values, or 50 even points if it had more.
        """
        return self._posterior().curves(X, grid, level)

    def plot_fit(self, X: Any, y: Any, ax: Any = None) -> Any:
        """Draw the second class's share against the model's band, and return the axis."""
        return binary.plot_fit(self._posterior(), X, y, ax)

    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
        """The log probability of each row's class: (chain, draw, row)."""
        return binary.log_likelihood(self._posterior(), X, y)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

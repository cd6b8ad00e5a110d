"""Binary outcomes."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin

from tsbart_jax._estimators.base import Estimator
from tsbart_jax._estimators.docs import documented
from tsbart_jax._fitting.outcomes.binary import Binary
from tsbart_jax._posterior import binary
from tsbart_jax._posterior.curves import Curves


@documented("binary")
@dataclass(eq=False, repr=False)
class TSBARTClassifier(ClassifierMixin, Estimator[binary.BinaryPosterior]):
    """A probit model for two classes, whose probability is smooth in one column.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels, in sorted order.

    Examples
    --------
    >>> ax = model.predict_curves(X.head(3)).plot()
    """

    __module__, _outcome = "tsbart_jax", Binary

    target: Any = None
    _: KW_ONLY
    monotone: str | None = None
    sampler: str = "auto"

    @documented("binary")
    def predict_proba(self, X: Any) -> np.ndarray:
        """Posterior mean probabilities.

        Returns
        -------
        ndarray of shape (row, 2)
            In the order of `classes_`.

        Examples
        --------
        >>> model.predict_proba(X.head(3)).shape
        (3, 2)
        """
        return binary.probabilities(self._posterior(), X)

    @documented("binary")
    def predict(self, X: Any) -> np.ndarray:
        """Each row's more probable class.

        Returns
        -------
        ndarray of shape (row,)
            Labels from `classes_`.

        Examples
        --------
        >>> model.predict(X.head(3)).dtype
        dtype('bool')
        """
        second = self.predict_proba(X)[:, 1] > 0.5
        return self.classes_[second.astype(int)]

    @documented("binary")
    def predict_interval(self, X: Any, level: float = 0.95, noise: bool = False) -> np.ndarray:
        """The interval of each row's probability of the second class.

        Returns
        -------
        ndarray of shape (row, 2)
            The lower and the upper end.

        Examples
        --------
        >>> lower, upper = model.predict_interval(X).T
        """
        if noise:
            raise ValueError(
                "noise=True is for the regressor: a class has no interval. Leave it out."
            )
        return self._posterior().interval(X, level)

    @documented("binary", X="curves")
    def predict_curves(self, X: Any, grid: Any = None, level: float = 0.95) -> Curves:
        """Each row's probability of the second class along the target.

        Returns
        -------
        Curves
            The posterior mean and band, as (row, point).

        Examples
        --------
        >>> model.predict_curves(X.head(3)).mean.shape
        (3, 8)
        """
        return self._posterior().curves(X, grid, level)

    @documented("binary")
    def plot_fit(self, X: Any, y: Any, ax: Any = None) -> Any:
        """Draw the second class's share along the target, against the model's band for it.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.

        Examples
        --------
        >>> ax = model.plot_fit(X, y)
        """
        return binary.plot_fit(self._posterior(), X, y, ax)

    @documented("binary")
    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
        """Each row's log likelihood under each draw.

        Returns
        -------
        ndarray of shape (chain, draw, row)
            The log probability of the row's class.

        Examples
        --------
        >>> model.log_likelihood(X, y).shape[2]
        300
        """
        return binary.log_likelihood(self._posterior(), X, y)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

"""Classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin

from tsbart_jax._estimators.docs import documented
from tsbart_jax._estimators.targeted import Targeted
from tsbart_jax._outcomes.classes import posterior as classes
from tsbart_jax._outcomes.classes.outcome import Classes, ClassSettings
from tsbart_jax._reports import calibration
from tsbart_jax._types import Axes, Name, TableLike, VectorLike


@documented("binary")
@dataclass(eq=False, repr=False)
class TSBARTClassifier(ClassifierMixin, Targeted[classes.ClassPosterior], ClassSettings):
    """A probit model for classes, whose probabilities are smooth in one column.

    Three or more classes are ordered if `y` is an ordered categorical or an Enum.

    Attributes
    ----------
    classes_ : ndarray of shape (class,)
        The labels, sorted. Three or more ordered classes are in their own order, unless
        `sort_classes` is true.

    Examples
    --------
    >>> ax = model.predict_curves(X.head(3)).plot()
    """

    __module__, _outcome = "tsbart_jax", Classes

    @documented("binary")
    def predict_proba(self, X: TableLike) -> np.ndarray:
        """Posterior mean probabilities.

        Returns
        -------
        ndarray of shape (row, class)
            In the order of `classes_`.

        Examples
        --------
        >>> model.predict_proba(X.head(3)).shape
        (3, 2)
        """
        return classes.probabilities(self._posterior(), X)

    @documented("binary")
    def predict(self, X: TableLike) -> np.ndarray:
        """Each row's most probable class.

        Returns
        -------
        ndarray of shape (row,)
            Labels from `classes_`.

        Examples
        --------
        >>> model.predict(X.head(3)).dtype
        dtype('bool')
        """
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]

    @documented("binary")
    def predict_interval(
        self, X: TableLike, level: float = 0.95, noise: bool = False, *, label: Name = None
    ) -> np.ndarray:
        """The interval of each row's probability of a class.

        Returns
        -------
        ndarray of shape (row, 2)
            The lower and the upper end. Beyond two classes and with no `label`, (row, class, 2).

        Examples
        --------
        >>> lower, upper = model.predict_interval(X).T
        """
        if noise:
            raise ValueError(
                "noise=True is for the regressor: a class has no interval. Leave it out."
            )
        return self._posterior().about(label).interval(X, level)

    @documented("binary", sample_weight="average")
    def plot_fit(
        self,
        X: TableLike,
        y: VectorLike,
        ax: Axes | None = None,
        *,
        sample_weight: VectorLike | None = None,
        label: Name = None,
        **style: Any,
    ) -> Any:
        """Draw a class's share, or each's, along the target, against the model's band for it.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.

        Examples
        --------
        >>> ax = model.plot_fit(X, y)
        """
        return classes.plot_fit(self._posterior().about(label), X, y, sample_weight, ax, style)

    @documented("binary", sample_weight="average")
    def plot_calibration(
        self,
        X: TableLike,
        y: VectorLike,
        ax: Axes | None = None,
        *,
        label: Name = None,
        sample_weight: VectorLike | None = None,
        **style: Any,
    ) -> Any:
        """Draw a class's share against its predicted chance, as a smooth curve with its band.

        A calibrated model follows the diagonal. Pass rows that were not used in `fit`.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.

        Examples
        --------
        >>> ax = model.plot_calibration(X, y)
        """
        pairs = classes.chances_and_classes(self._posterior().about(label), X, y, sample_weight)
        return calibration.plot(pairs, ax, style)

    @documented("binary")
    def log_likelihood(self, X: TableLike, y: VectorLike) -> np.ndarray:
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
        return classes.log_likelihood(self._posterior(), X, y)

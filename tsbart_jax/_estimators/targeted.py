"""What the estimators share whose target is a column of X."""

from typing import Any

from tsbart_jax._estimators.base import Estimator, Predictor
from tsbart_jax._estimators.docs import documented
from tsbart_jax._posterior.bands import Band
from tsbart_jax._posterior.curves import Curves


class Targeted(Estimator[Predictor]):
    """Each row has one outcome, at one value of the target."""

    @documented("regression", X="curves")
    def predict_curves(
        self,
        X: Any,
        grid: Any = None,
        level: float = 0.95,
        *,
        band: str = "pointwise",
        label: Any = None,
    ) -> Curves:
        """Each row's mean, probability or rate along the target.

        Returns
        -------
        Curves
            The posterior mean and band, as (row, point).

        Examples
        --------
        >>> model.predict_curves(X.head(3), grid=[2, 4.5]).mean.shape
        (3, 2)
        """
        return self._posterior().about(label).curves(X, grid, Band(level, band))

"""What the estimators share whose target is a column of X."""

from tsbart_jax._estimators.base import Estimator, Predictor
from tsbart_jax._estimators.docs import documented
from tsbart_jax._posterior.bands import Band
from tsbart_jax._results.curves import Curves
from tsbart_jax._types import Name, TableLike, VectorLike


class Targeted(Estimator[Predictor]):
    """Each row has one outcome, at one value of the target."""

    @documented("regression", X="curves")
    def predict_curves(
        self,
        X: TableLike,
        grid: VectorLike | None = None,
        level: float = 0.95,
        *,
        band: str = "pointwise",
        label: Name = None,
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

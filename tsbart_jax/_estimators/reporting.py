"""What every estimator can say of its covariates and its treatment."""

import abc
from typing import Any

import numpy as np

from tsbart_jax._checks import check_choice
from tsbart_jax._components.treatment.reports import causal, tables
from tsbart_jax._estimators.docs import documented
from tsbart_jax._posterior.bands import Band
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._reports import contrasts, importance
from tsbart_jax._reports.comparisons import ComparedCurves
from tsbart_jax._reports.effects import effects
from tsbart_jax._reports.response import Averages
from tsbart_jax._results import plots
from tsbart_jax._results.curves import Curves, Effects
from tsbart_jax._types import Axes, Name, TableLike, VectorLike


class Reporting:
    """The methods of `Estimator` that compare curves."""

    feature_importances_: np.ndarray

    @abc.abstractmethod
    def _posterior(self, n_draws: int | None = None) -> Posterior:
        """With all the draws, or about so many."""

    @documented("regression", X="curves", cause="compared")
    def curve_draws(
        self,
        X: TableLike,
        grid: VectorLike | None = None,
        *,
        label: Name = None,
        cause: Name = None,
    ) -> np.ndarray:
        """The draws behind `predict_curves` or, for survival, `predict_survival`.

        Returns
        -------
        ndarray of shape (chain, draw, row, point)
            Each draw's whole curve, for any summary that you need.

        Examples
        --------
        >>> draws = model.curve_draws(X.head(3), grid=[2, 8])
        >>> rises = (draws[..., 1] > draws[..., 0]).mean((0, 1))  # the chance, for each row
        """
        return self._posterior().about(label, cause).curve_draws(X, grid)

    @documented("regression", X="curves", sample_weight="average", cause="compared")
    def contrast(
        self,
        X: TableLike,
        reference: TableLike,
        grid: VectorLike | None = None,
        level: float = 0.95,
        scale: str = "difference",
        average: bool = False,
        *,
        sample_weight: VectorLike | None = None,
        population: bool = False,
        band: str = "pointwise",
        label: Name = None,
        cause: Name = None,
    ) -> Curves:
        """Each row's curve against a reference row's, draw by draw.

        It describes the model. It is an effect only if nothing confounds the columns that differ.

        Returns
        -------
        Curves
            The posterior mean and band, as (row, point). An average is one row.

        Examples
        --------
        >>> model.contrast(X.assign(x1=1), X.assign(x1=0), average=True).mean.shape
        (1, 8)
        """
        posterior = self._posterior().about(label, cause)
        curves = ComparedCurves(posterior, grid, Band(level, band), scale)
        return contrasts.contrast(curves, X, reference, average, sample_weight, population)

    @documented("regression", X="curves", sample_weight="average", cause="optional")
    def importance(
        self,
        X: TableLike,
        grid: VectorLike | None = None,
        level: float = 0.95,
        *,
        of: str = "outcome",
        sample_weight: VectorLike | None = None,
        band: str = "pointwise",
        label: Name = None,
        cause: Name = None,
    ) -> Curves:
        """How far the latent moves when a column is swapped for another row's, along the target.

        It is a standard deviation over the rows: in the response's units, or on the probit or the
        log scale. A column that adds a term with a standard deviation of s scores about 1.41 s.
        Correlated columns share their importance, and swapping one alone makes rows unlike any in
        the data. It uses about 200 of the draws and at most 5,000 pairs of rows.

        Returns
        -------
        Curves
            As (column, point), in the order of the columns of `X`. The target, the groups and the
            exposure are 0. The band of a column that may not matter reaches 0.

        Examples
        --------
        >>> model.importance(X).mean.shape == (X.shape[1], 8)
        True
        """
        posterior = self._posterior(importance.N_DRAWS).about(label, cause)
        check_choice("of", of, ["outcome", "effect"])
        quantity = (importance.Quantity if of == "outcome" else causal.Modification)(posterior)
        return importance.importance(quantity, X, grid, Band(level, band), sample_weight)

    @documented("regression", X="importance", sample_weight="average", cause="optional")
    def plot_importances(
        self,
        ax: Axes | None = None,
        *,
        X: TableLike | None = None,
        sample_weight: VectorLike | None = None,
        label: Name = None,
        cause: Name = None,
        **style: Any,
    ) -> Any:
        """Draw the highest curves of `importance` or, with no `X`, `feature_importances_` as bars.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.

        Examples
        --------
        >>> ax = model.plot_importances(X=X)
        """
        if X is not None:
            curves = self.importance(X, sample_weight=sample_weight, label=label, cause=cause)
            return curves.plot(ax, **style)
        if any(argument is not None for argument in (sample_weight, label, cause)):
            raise ValueError("sample_weight, label and cause are for importance. Pass X= too.")
        schema = self._posterior().schema
        shown = [i for i, feature in enumerate(schema.features) if feature is not None]
        names = [schema.names[i] for i in shown]
        return plots.bars(ax, names, self.feature_importances_[shown], style)

    @documented("regression", X="curves", cause="optional")
    def ice(
        self,
        X: TableLike,
        column: Name,
        *,
        values: VectorLike | None = None,
        grid: VectorLike | None = None,
        level: float = 0.95,
        centered: bool = False,
        band: str = "pointwise",
        label: Name = None,
        cause: Name = None,
    ) -> Effects:
        """Individual conditional expectations: each row's curve with a column set to some values.

        Returns
        -------
        Effects
            The posterior mean and band, as (row, value, point). For survival, of hazards.

        Examples
        --------
        >>> model.ice(X.head(3), "x1", values=[-1, 1]).mean.shape
        (3, 2, 8)
        """
        posterior = self._posterior().about(label, cause)
        return effects(posterior, X, column, values, grid, Band(level, band), centered, False)

    @documented("regression", X="curves", sample_weight="average", cause="optional")
    def partial_dependence(
        self,
        X: TableLike,
        column: Name,
        *,
        values: VectorLike | None = None,
        grid: VectorLike | None = None,
        level: float = 0.95,
        centered: bool = False,
        sample_weight: VectorLike | None = None,
        population: bool = False,
        band: str = "pointwise",
        label: Name = None,
        cause: Name = None,
    ) -> Effects:
        """As `ice`, averaged over the rows within each draw.

        Returns
        -------
        Effects
            The posterior mean and band, as (value, point). For survival, of hazards.

        Examples
        --------
        >>> model.partial_dependence(X, "x1", values=[-1, 1]).mean.shape
        (2, 8)
        """
        posterior, bands = self._posterior().about(label, cause), Band(level, band)
        return effects(
            posterior, X, column, values, grid, bands, centered, True, sample_weight, population
        )

    @documented("treatment", X="curves", cause="compared")
    def predict_effect(
        self,
        X: TableLike,
        grid: VectorLike | None = None,
        level: float = 0.95,
        scale: str = "difference",
        *,
        arm: Any = None,
        band: str = "pointwise",
        label: Name = None,
        cause: Name = None,
    ) -> Curves:
        """Each row's curve under one arm or dose, against its curve under the control.

        Returns
        -------
        Curves
            The posterior mean and band, as (row, point).

        Examples
        --------
        >>> model.predict_effect(X.head(3)).mean.shape
        (3, 8)
        """
        posterior = self._posterior().about(label, cause)
        return causal.individual(posterior, X, grid, Band(level, band), scale, arm)

    @documented("treatment", X="curves", sample_weight="average", cause="compared")
    def average_effect(
        self,
        X: TableLike,
        grid: VectorLike | None = None,
        level: float = 0.95,
        scale: str = "difference",
        by: Name = None,
        *,
        arm: Any = None,
        sample_weight: VectorLike | None = None,
        population: bool = False,
        band: str = "pointwise",
        label: Name = None,
        cause: Name = None,
    ) -> Curves:
        """Each arm averaged over the rows, draw by draw, and then compared.

        Returns
        -------
        Curves
            One curve, or one for each value of `by`.

        Examples
        --------
        >>> model.average_effect(X).mean.shape
        (1, 8)
        """
        posterior = self._posterior().about(label, cause)
        curves = ComparedCurves(posterior, grid, Band(level, band), scale)
        return causal.average(curves, X, arm, by, sample_weight, population)

    @documented("treatment", cause="compared")
    def effect_draws(
        self,
        X: TableLike,
        scale: str = "difference",
        *,
        arm: Any = None,
        label: Name = None,
        cause: Name = None,
    ) -> np.ndarray:
        """Posterior draws of the treatment's effect, at each row's value of the target.

        Returns
        -------
        ndarray of shape (chain, draw, row)
            For survival, (chain, draw, row, period).

        Examples
        --------
        >>> chance = (model.effect_draws(X).mean(-1) > 0).mean()  # that it helps on average
        """
        return causal.draws(self._posterior().about(label, cause), X, scale, arm)

    @documented(
        "treatment",
        X="curves",
        sample_weight="average",
        cause="compared",
        by="table",
        values="table",
    )
    def effect_table(
        self,
        X: TableLike,
        *,
        by: Name = None,
        at: Any = None,
        scale: str = "difference",
        level: float = 0.95,
        values: VectorLike | None = None,
        sample_weight: VectorLike | None = None,
        population: bool = False,
        label: Name = None,
        cause: Name = None,
    ) -> Any:
        """Each arm's average effect against the control, overall or by subgroup.

        The outcome is averaged over the rows of `X` under each arm, and the averages are compared.

        Returns
        -------
        DataFrame
            In the library that `X` came in. It has the columns arm, `by` if that is given, the
            posterior mean, the lower and upper ends of the interval, and the probability that the
            difference is above 0 or the ratio above 1.

        Examples
        --------
        >>> list(model.effect_table(X).columns)
        ['arm', 'mean', 'lower', 'upper', 'probability']
        """
        posterior = self._posterior().about(label, cause)
        averages = Averages(posterior, X, at, scale, sample_weight, population)
        return tables.effect_table(averages, by, values, level)

    @documented(
        "treatment",
        X="curves",
        sample_weight="average",
        cause="compared",
        column="response",
        values="response",
        reference="response",
    )
    def response_curve(
        self,
        X: TableLike,
        column: Name,
        *,
        values: VectorLike | None = None,
        reference: Any = None,
        at: Any = None,
        scale: str = "difference",
        level: float = 0.95,
        sample_weight: VectorLike | None = None,
        population: bool = False,
        band: str = "pointwise",
        label: Name = None,
        cause: Name = None,
    ) -> Curves:
        """The outcome averaged over the rows of `X`, with one column set to each of some values.

        The trees shrink the curve of a plain covariate towards a flat line, and nothing protects it
        from confounding. To estimate a column's effect, fit with `treatment=Treatment(column,
        dose=True)`, or with `control=` for categories.

        Returns
        -------
        Curves
            One curve, whose grid is the values. Its plot marks the reference, and has a rug.

        Examples
        --------
        >>> model.response_curve(X, "x1", values=[-1, 0, 1], reference=0).mean.shape
        (1, 3)
        """
        posterior = self._posterior().about(label, cause)
        averages = Averages(posterior, X, at, scale, sample_weight, population)
        return tables.response_curve(averages, column, values, reference, Band(level, band))

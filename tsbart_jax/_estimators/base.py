"""What the three estimators share."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from tsbart_jax._fitting import report, results, run, saving
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._fitting.settings import Shared, settings_of
from tsbart_jax._posterior import causal, plots
from tsbart_jax._posterior.curves import Curves, Effects
from tsbart_jax._posterior.effects import effects
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.summary import Summary
from tsbart_jax._storage.archive import PathLike


class Estimator(Shared, BaseEstimator):
    """A subclass names its outcome, and adds the predictions that only it has."""

    _result: results.Result
    _shown: tuple[str, ...] = ()  # the attributes that the fit set

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 30.0,
    ) -> Self:
        """Sample the posterior. A weight of k counts a row k times.

        With `checkpoint`, the fit is saved to that path as it goes, and resumes from it if it is
        there. Ctrl-C returns the model with the draws so far, and `complete_` false.
        """
        run.fit_model(
            settings_of(self), self._adopt, X, y, sample_weight, checkpoint, checkpoint_seconds
        )
        return self

    def sample_more(self, n_draws: int) -> Self:
        """Continue every chain for `n_draws` more draws, exactly as one longer run would have."""
        run.continue_fit(settings_of(self), self._adopt, self._fit, n_draws)
        return self

    def sample_prior(self, X: Any, n_draws: int) -> np.ndarray:
        """Independent draws of the mean under the prior: (draw, row), or (draw, row, period).

        Before `fit`, the bins and the target's range come from `X`, the baseline is 0 and tau0
        defaults to 1. After it, they are the fitted model's, as is kappa.
        """
        fit = self._fit if self.__sklearn_is_fitted__() else None
        return results.prior_draws(settings_of(self), fit, X, n_draws)

    def predict_draws(self, X: Any, latent: bool = False) -> np.ndarray:
        """Draws of the mean or the probability, (chain, draw, row).

        For survival, of the hazard, (chain, draw, row, period). With `latent=True`, probabilities
        stay on the probit scale; the regressor's mean is its own latent value.
        """
        return self._posterior().draws(X, latent)

    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
        """Each row's log likelihood under each draw: (chain, draw, row)."""
        raise NotImplementedError

    def ice(
        self,
        X: Any,
        column: Any,
        *,
        values: Any = None,
        grid: Any = None,
        level: float = 0.95,
        centered: bool = False,
    ) -> Effects:
        """Each row's curve with `column` set to each of `values`: (row, value, point).

        `values` defaults to the levels or distinct values, or to five quantiles, of the column in
        `X`. With `centered=True`, each draw's curve at the first value is subtracted.
        """
        return effects(self._posterior(), X, column, values, grid, level, centered, averaged=False)

    def partial_dependence(
        self,
        X: Any,
        column: Any,
        *,
        values: Any = None,
        grid: Any = None,
        level: float = 0.95,
        centered: bool = False,
    ) -> Effects:
        """As `ice`, averaged over the rows of `X` within each draw: (value, point)."""
        return effects(self._posterior(), X, column, values, grid, level, centered, averaged=True)

    def predict_effect(
        self, X: Any, grid: Any = None, level: float = 0.95, scale: str = "difference"
    ) -> Curves:
        """Each row's curve if treated, against its curve if not.

        `scale` is "difference" or "ratio", of means, of probabilities or of survival. Survival also
        has "rmst", a difference, and "hazard_ratio".
        """
        return causal.individual(self._posterior(), X, grid, level, scale)

    def average_effect(
        self,
        X: Any,
        grid: Any = None,
        level: float = 0.95,
        scale: str = "difference",
        by: Any = None,
    ) -> Curves:
        """`predict_effect` averaged over the rows, draw by draw: once, or by a column's values."""
        return causal.average(self._posterior(), X, grid, level, scale, by)

    def effect_draws(self, X: Any, scale: str = "difference") -> np.ndarray:
        """(chain, draw, row) at each row's own target; for survival, (chain, draw, row, period)."""
        return causal.draws(self._posterior(), X, scale)

    def save(self, path: PathLike) -> None:
        """Write the model to one file, atomically and without pickle. `load` reads it."""
        saving.save(path, settings_of(self).arguments, self._fit)

    def summary(self) -> Summary:
        """A printable account of the data, the settings and convergence."""
        return report.summarise(self._fit, self._posterior)

    def to_arviz(self, X: Any = None, y: Any = None, **more: Any) -> Any:
        """The draws in ArviZ's container; with `X` and `y`, the pointwise log likelihood too.

        For survival, `entry=` and `subject=` are passed on to `log_likelihood`.
        """
        check_is_fitted(self)
        if (X is None) != (y is None) or (X is None and more):
            raise ValueError("The log likelihood needs both X and y. Pass both, or neither.")
        pointwise = None if X is None else self.log_likelihood(X, y, **more)
        return report.inference_data(results.attributes(self._fit)["trace_"], pointwise)

    def plot_importances(self, ax: Any = None) -> Any:
        """Draw `feature_importances_` as bars, and return the Matplotlib axis."""
        schema = self._fit.schema
        shown = [i for i, feature in enumerate(schema.features) if feature is not None]
        return plots.bars(ax, [schema.names[i] for i in shown], self.feature_importances_[shown])

    @property
    def _fit(self) -> Fit:
        check_is_fitted(self)
        return self._result.fit

    def _posterior(self) -> Posterior:
        check_is_fitted(self)
        return self._result.posterior(self.n_jobs, self.devices)

    def _adopt(self, fit: Fit) -> None:
        """Replace all that an earlier fit left."""
        shown = results.attributes(fit)
        for name in self._shown:
            self.__dict__.pop(name, None)
        self.__dict__.update(shown, _shown=tuple(shown), _result=results.Result(fit))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_result")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.target_tags.required = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """JAX devices cannot be copied, so the clone shares them."""
        stand_in = object.__new__(type(self))
        stand_in.__dict__.update(vars(self), devices=None)
        twin = BaseEstimator.__sklearn_clone__(stand_in)
        twin.devices = self.devices
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """The fit goes as its file. Devices belong to one process, so a pickle forgets them."""
        dropped = {"_result", "_shown", *self._shown}
        state = {name: own for name, own in vars(self).items() if name not in dropped}
        state |= {"devices": None, "kernel": saving.plain(self.kernel)}
        return (
            state | {"_fit": saving.pickled(self._fit)} if self.__sklearn_is_fitted__() else state
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = {k: v for k, v in state.items() if k not in ("_fit", "_regions", "_sklearn_version")}
        self.__dict__.update(own, kernel=saving.revived(state["kernel"]))
        if "_fit" in state:
            self._adopt(saving.unpickled(state["_fit"]))

"""What all the estimators share."""

from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from tsbart_jax._checks import warn
from tsbart_jax._data.findings import Flag
from tsbart_jax._data.table import Table
from tsbart_jax._data.weights import read_weights
from tsbart_jax._estimators.docs import documented
from tsbart_jax._estimators.reporting import Reporting
from tsbart_jax._fitting import report, results, run, saving, until
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._planning.outcome import arguments_of, settings_of
from tsbart_jax._planning.settings import Settings
from tsbart_jax._posterior.bands import Band
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._publishing import explanation, methods, sharing
from tsbart_jax._reports import pointwise
from tsbart_jax._results.curves import Effects
from tsbart_jax._results.summary import Summary
from tsbart_jax._storage.archive import PathLike
from tsbart_jax._types import Name, TableLike, VectorLike

ESTIMATORS: dict[str, Any] = {}  # by the name that an outcome gives to a file
Predictor = TypeVar("Predictor", bound=Posterior)  # what the estimator's outcome predicts with


class Estimator(Reporting, Settings, BaseEstimator, Generic[Predictor]):
    """A subclass names its outcome, and adds the predictions that only it has."""

    _result: results.Result
    _shown: tuple[str, ...] = ()  # the attributes that the fit set

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_outcome" in vars(cls):
            ESTIMATORS[cls._outcome.estimator] = cls

    @documented("regression")
    def fit(
        self,
        X: TableLike,
        y: VectorLike,
        sample_weight: VectorLike | None = None,
        *,
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 30.0,
    ) -> Self:
        """Sample the posterior.

        Ctrl-C returns the model with the draws so far, and `complete_` false.

        Returns
        -------
        self
            The fitted model.

        Examples
        --------
        >>> model.complete_
        True
        """
        run.fit_model(
            settings_of(self), self._adopt, X, y, sample_weight, checkpoint, checkpoint_seconds
        )
        return self

    @documented("regression", n_draws="more")
    def sample_more(self, n_draws: int) -> Self:
        """Continue every chain, exactly as one longer run would have.

        Returns
        -------
        self
            The model, with the further draws.

        Examples
        --------
        >>> before = model.trace_["scale"].shape[1]
        >>> model.sample_more(10).trace_["scale"].shape[1] - before
        10
        """
        run.continue_fit(settings_of(self), self._adopt, self._fit, n_draws)
        return self

    @documented("regression", checkpoint="until")
    def sample_until(
        self,
        ess: float = 400,
        max_seconds: float = 600,
        *,
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 30.0,
    ) -> Self:
        """Continue every chain until the fitted values have enough effective draws.

        The draws are those of one longer run. If the time or the memory runs out first, it keeps
        them and warns. Ctrl-C returns the model with the draws so far, as in `fit`.

        Returns
        -------
        self
            The model, with any further draws.

        Examples
        --------
        >>> model.sample_until(ess=20).complete_
        True
        """
        limits = ess, max_seconds, checkpoint, checkpoint_seconds
        until.sample_until(settings_of(self), self._adopt, self._fit, *limits)
        return self

    @documented("regression", n_draws="more")
    def sample_prior(self, X: TableLike, n_draws: int) -> np.ndarray:
        """Independent draws of each row's mean under the prior.

        Before `fit`, the bins and the target's range come from `X`, the baseline is 0 and tau0
        defaults to 1. After it, they are the fitted model's, as is kappa.

        Returns
        -------
        ndarray of shape (draw, row)
            For survival, hazards of shape (draw, row, period).

        Examples
        --------
        >>> model.sample_prior(X.head(3), 20).shape
        (20, 3)
        """
        fit = self._fit if self.__sklearn_is_fitted__() else None
        return results.prior_draws(settings_of(self), fit, X, n_draws)

    @documented("regression")
    def predict_draws(self, X: TableLike, latent: bool = False) -> np.ndarray:
        """Posterior draws of each row's mean or probability.

        Returns
        -------
        ndarray of shape (chain, draw, row)
            For survival, hazards of shape (chain, draw, row, period).

        Examples
        --------
        >>> draws = model.predict_draws(X.head(2))
        >>> chance = (draws[..., 0] > draws[..., 1]).mean()  # that the first mean is higher
        """
        return self._posterior().draws(X, latent)

    def log_likelihood(self, X: TableLike, y: VectorLike) -> np.ndarray:
        """Each row's log likelihood under each draw: (chain, draw, row)."""
        raise NotImplementedError

    @documented("regression", n_draws="kept")
    def save(self, path: PathLike, *, data: bool = True, n_draws: int | None = None) -> None:
        """Write the model to one file, atomically and without pickle. `load` reads it.

        By default the file holds the binned training data and the responses.

        Examples
        --------
        >>> model.save("model.tsbart")
        >>> model.save("to-share.tsbart", data=False, n_draws=10)
        """
        fit = sharing.reduced(self._fit, data, n_draws)
        saving.save(path, arguments_of(settings_of(self)), fit)

    @documented("regression")
    def describe(self) -> str:
        """A paragraph for a paper's methods: the model, priors, sampler, convergence and versions.

        Returns
        -------
        str
            True of this fit, with its seed and the citation of the method.

        Examples
        --------
        >>> "R-hat" in model.describe()
        True
        """
        return methods.describe(self._fit)

    @documented("regression", X="curves", reference="explained", cause="optional")
    def explain(
        self,
        X: TableLike,
        reference: TableLike | None = None,
        grid: VectorLike | None = None,
        level: float = 0.95,
        *,
        band: str = "pointwise",
        label: Name = None,
        cause: Name = None,
    ) -> Effects:
        """Each column's exact interventional Shapley value, for each row and along the target.

        A row's values sum to its latent, less the mean latent of the reference rows. They describe
        the model, and are not the effects of changing those columns.

        Returns
        -------
        Effects
            The posterior mean and band, as (row, column, point): in the response's units, or on the
            probit or the log scale. `values` names the columns, which are all but the target. A
            propensity that no one column holds comes last.

        Examples
        --------
        >>> ax = model.explain(X.head(2)).plot()
        """
        posterior = self._posterior().about(label, cause)
        return explanation.explain(self._fit, posterior, X, reference, grid, Band(level, band))

    @documented("regression")
    def summary(self) -> Summary:
        """An account of the data as they were understood, the settings and convergence.

        Returns
        -------
        object
            Print it, or leave it as the result of a notebook's cell.

        Examples
        --------
        >>> "Convergence" in str(model.summary())
        True
        """
        return report.summarise(self._fit, self._posterior)

    @documented("regression")
    def to_arviz(
        self,
        X: TableLike | None = None,
        y: VectorLike | None = None,
        *,
        sample_weight: VectorLike | None = None,
        **more: Any,
    ) -> Any:
        """The draws for ArviZ; with `X` and `y`, the pointwise log likelihood too.

        A row with a frequency weight of k has k entries, as its copies would. For survival in
        continuous time it is a density per unit of time, so that grids can be compared.

        Returns
        -------
        arviz.InferenceData
            From version 1 of ArviZ on, an xarray.DataTree.

        Examples
        --------
        >>> "sigma" in model.to_arviz(X, y).posterior
        True
        """
        check_is_fitted(self)
        if (X is None) != (y is None) or (X is None and (more or sample_weight is not None)):
            raise ValueError("The log likelihood needs both X and y. Pass both, or neither.")
        fit, values = self._fit, None
        if unknown := set(more) - {*fit.outcome.further}:
            raise TypeError(f"to_arviz does not take {', '.join(unknown)} for this estimator.")
        if X is not None and y is not None:
            weight = read_weights(Table(X), sample_weight)
            if sample_weight is None and fit.flagged(Flag.WEIGHTED):
                warn(
                    "The model was fitted with sample_weight, but this call has none, so LOO and "
                    "WAIC will count every row alike. Pass sample_weight=, as to fit, or weights "
                    "of 1 if that is meant."
                )
                weight *= getattr(fit.outcome, "mean_precision", None) or 1
            by_unit = self._pointwise(X, y, weight, **more)
            values = pointwise.weighted(*by_unit, self._posterior().weight_type)
        return report.inference_data(fit, values)

    def _pointwise(
        self, X: TableLike, y: VectorLike, weight: np.ndarray, **more: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood of each unit that LOO leaves out, and each one's weight."""
        return self.log_likelihood(X, y, **more), weight

    @property
    def _fit(self) -> Fit:
        check_is_fitted(self)
        return self._result.fit

    def _posterior(self, n_draws: int | None = None) -> Predictor:
        check_is_fitted(self)
        result = self._result if n_draws is None else self._result.thinned(n_draws)
        return cast(Predictor, result.posterior(self.n_jobs, self.devices, self.engine))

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
        state = {name: value for name, value in vars(self).items() if name not in dropped}
        state |= {"devices": None, "kernel": saving.plain(self.kernel)}
        return (
            state | {"_fit": saving.pickled(self._fit)} if self.__sklearn_is_fitted__() else state
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments = {
            k: v for k, v in state.items() if k not in ("_fit", "_regions", "_sklearn_version")
        }
        self.__dict__.update(arguments, kernel=saving.revived(state["kernel"]))
        if "_fit" in state:
            self._adopt(saving.unpickled(state["_fit"]))

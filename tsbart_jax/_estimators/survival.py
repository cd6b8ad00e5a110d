"""Times to an event, with right censoring and delayed entry."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tsbart_jax._estimators.base import Estimator
from tsbart_jax._fitting import run
from tsbart_jax._fitting.outcomes.survival import Survival
from tsbart_jax._fitting.settings import settings_of
from tsbart_jax._posterior import histories, survival
from tsbart_jax._posterior.curves import Curves
from tsbart_jax._storage.archive import PathLike


@dataclass(kw_only=True, eq=False, repr=False)
class TSBARTSurvival(Estimator):
    """A probit model for the hazard of each period, smooth in time.

    Parameters
    ----------
    grid
        The periods' end points, or their number. By default the distinct times if there are at
        most 50, else periods that follow the events.
    causes
        The values of the event column that are competing events. The one other is censoring.
    kappa
        How often a curve is expected to cross the baseline. A sequence, or "auto", is tuned over.
    sampler
        "latent" or "surrogate", which have the same posterior. "auto" chooses from the data.

    The other arguments, which all the estimators share, are listed in docs/reference.md.
    """

    __module__, _outcome = "tsbart_jax", Survival

    grid: Any = None
    causes: Any = None
    sampler: str = "auto"

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        entry: Any = None,
        subject: Any = None,
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 30.0,
    ) -> Self:
        """Sample the posterior. `y` has the columns (time, event), or is a structured array.

        A subject is at risk after `entry`. For covariates that change, give a row for each spell,
        and say whose it is with `subject`. A weight of k counts a subject k times. With
        `checkpoint`, the fit is saved to that path as it goes, and resumes from it if it is there.
        Ctrl-C returns the model with the draws so far, and `complete_` false.
        """
        saved = checkpoint, checkpoint_seconds
        run.fit_model(
            settings_of(self),
            self._adopt,
            X,
            y,
            sample_weight,
            *saved,
            entry=entry,
            subject=subject,
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        """A risk score, higher for earlier events: the mean share of the follow-up lost."""
        return survival.risk(self._posterior(), X)

    def predict_hazard(
        self, X: Any, level: float = 0.95, control_fraction: float = 1.0, cause: Any = None
    ) -> Curves:
        """The chance of an event, or of one cause, in each period, given survival to its start.

        If the data kept every event but only `control_fraction` of the others, the odds are
        multiplied by that fraction.
        """
        return survival.hazard(self._posterior(), X, level, control_fraction, cause)

    def predict_survival(
        self,
        X: Any,
        times: Any = None,
        level: float = 0.95,
        given: Any = None,
        *,
        entry: Any = None,
        subject: Any = None,
    ) -> Curves:
        """P(T > t) at `times`, by default the periods' ends; or P(T > t | T > given).

        Within a period the hazard rate is constant. If the training times were all end points, the
        curve is a step function. Times past the last period are refused. With `entry` and
        `subject`, the rows are spells, and each subject gets one curve along their path.
        """
        return survival.survival(self._posterior(), X, times, level, given, entry, subject)

    def predict_incidence(
        self, X: Any, cause: Any, times: Any = None, level: float = 0.95, given: Any = None
    ) -> Curves:
        """The chance of `cause` by each time, optionally given no event up to `given`."""
        return survival.incidence(self._posterior(), X, cause, times, level, given)

    def predict_rmst(self, X: Any, times: Any = None, level: float = 0.95) -> Curves:
        """The mean time alive from the start of follow-up to each time; in days for durations."""
        return survival.rmst(self._posterior(), X, times, level)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """Each row's mean survival at `unique_times_`, as in scikit-survival."""
        return survival.step_functions(self._posterior(), X, False, return_array)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """The negative logarithm of `predict_survival_function`."""
        return survival.step_functions(self._posterior(), X, True, return_array)

    def plot_fit(self, X: Any, y: Any, ax: Any = None, *, entry: Any = None) -> Any:
        """Draw Kaplan-Meier against the model's band, and return the axis."""
        return histories.plot_fit(self._posterior(), X, y, entry, ax)

    def log_likelihood(
        self, X: Any, y: Any, *, entry: Any = None, subject: Any = None
    ) -> np.ndarray:
        """Of each row's history or, with `subject`, each subject's: (chain, draw, row)."""
        return histories.log_likelihood(self._posterior(), X, y, entry, subject)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance of `predict` with the outcomes."""
        return histories.score(self._posterior(), X, y, sample_weight, self.predict(X))

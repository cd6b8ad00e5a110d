"""Times to an event, with right censoring and delayed entry."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tsbart_jax._estimators.base import Estimator
from tsbart_jax._fitting import run
from tsbart_jax._fitting.outcomes.survival import Survival
from tsbart_jax._fitting.settings import settings_of
from tsbart_jax._posterior import survival
from tsbart_jax._posterior.curves import Curves
from tsbart_jax._storage.archive import PathLike


@dataclass(kw_only=True, eq=False, repr=False)
class TSBARTSurvival(Estimator):
    """A probit model for the hazard of each period, smooth in time.

    Parameters
    ----------
    grid
        The periods' end points, or their number. By default the distinct times if there are at
        most 50, else 20 periods of equal width.
    kappa
        How often a curve is expected to cross the baseline. A sequence, or "auto", is tuned over.
    sampler
        "latent" or "surrogate", which have the same posterior. "auto" chooses from the data.

    The other arguments, which all the estimators share, are listed in docs/reference.md.
    """

    __module__, _outcome = "tsbart_jax", Survival

    grid: Any = None
    sampler: str = "auto"

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        entry: Any = None,
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 30.0,
    ) -> Self:
        """Sample the posterior. `y` has the columns (time, event), or is a structured array.

        A subject is at risk after `entry`. A weight of k counts a subject k times. With
        `checkpoint`, the fit is saved to that path as it goes, and resumes from it if it is there.
        Ctrl-C returns the model with the draws so far, and `complete_` false.
        """
        saved = checkpoint, checkpoint_seconds
        run.fit_model(settings_of(self), self._adopt, X, y, sample_weight, *saved, entry=entry)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """A risk score, higher for earlier events: the mean share of the follow-up span lost."""
        return survival.risk(self._posterior(), X)

    def predict_hazard(self, X: Any, level: float = 0.95, control_fraction: float = 1.0) -> Curves:
        """The chance of the event in each period, given survival to its start.

        If the data kept every event but only `control_fraction` of the others, the odds are
        multiplied by that fraction.
        """
        return survival.hazard(self._posterior(), X, level, control_fraction)

    def predict_survival(
        self, X: Any, times: Any = None, level: float = 0.95, given: Any = None
    ) -> Curves:
        """P(T > t) at `times`, by default the periods' ends; or P(T > t | T > given).

        Within a period the hazard rate is constant. If the training times were all end points, the
        curve is a step function. Times past the last period are refused.
        """
        return survival.survival(self._posterior(), X, times, level, given)

    def log_likelihood(self, X: Any, y: Any, *, entry: Any = None) -> np.ndarray:
        """The log probability of each subject's history: (chain, draw, row)."""
        return survival.log_likelihood(self._posterior(), X, y, entry)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance of `predict` with the outcomes."""
        return survival.score(self._posterior(), X, y, sample_weight, self.predict(X))

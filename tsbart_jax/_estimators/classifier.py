"""Binary outcomes."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin

from tsbart_jax._checks import check_choice
from tsbart_jax._data.outcomes import (
    is_second_class,
    learn_classes,
    read_outcome,
    read_weights,
    weighted_rows,
)
from tsbart_jax._data.peers import Peers
from tsbart_jax._data.table import Table
from tsbart_jax._estimators.fit import Fit, Reading
from tsbart_jax._estimators.shards import SAMPLERS, Arranged, arrange_probit
from tsbart_jax._estimators.targeted import TargetedEstimator
from tsbart_jax._model.prior import Prior


@dataclass(eq=False, repr=False)
class TSBARTClassifier(ClassifierMixin, TargetedEstimator):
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

    _: KW_ONLY
    monotone: str | None = None
    sampler: str = "auto"

    def _read(self, table: Table, y: Any, sample_weight: Any, peers: Peers, **more: Any) -> Reading:
        check_choice("sampler", self.sampler, SAMPLERS)
        weight = read_weights(table, sample_weight)
        column = read_outcome(table, y).take(weighted_rows(weight))
        classes = learn_classes(y, column, peers)
        rows, position = self._rows(table, weight, peers)
        event = is_second_class(column, classes).astype(float)
        counts = peers.sum([rows.weight @ (1 - event), rows.weight @ event])
        tally = ", ".join(f"{n:,.10g} of {label}" for label, n in zip(classes, counts, strict=True))

        def arrange() -> Arranged:
            prior, smooth = self.prior or Prior(), self.baseline == "smooth"
            return arrange_probit(rows, rows.tallies(event), prior, self.sampler, smooth, None)

        observed = [
            event,
            classes,
            position,
            np.array([rows.target.axis.low, rows.target.axis.high]),
        ]
        return Reading(
            rows, [column.name, classes], observed, {"response": f"{column.name}: {tally}"}, arrange
        )

    def _adopt(self, fit: Fit) -> None:
        super()._adopt(fit)
        self.classes_ = fit.outcome[1]

    def _quantity(self) -> str:
        return f"P({self._fit.outcome[0]} = {self.classes_[1]})"

    def predict_proba(self, X: Any) -> np.ndarray:
        """Posterior mean probabilities, (row, 2), in the order of `classes_`."""
        second = self._per_row(Table(X), lambda draws, _: special.ndtr(draws).mean(-1), ())
        return np.stack([1 - second, second], axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """The more probable class of each row."""
        second = self.predict_proba(X)[:, 1] > 0.5
        return self.classes_[second.astype(int)]

    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
        """The log probability of each row's class: (chain, draw, row)."""
        shape, table = (self._surface().n_draws,), Table(X)
        sign = np.where(is_second_class(read_outcome(table, y), self.classes_), 1, -1)[:, None]
        return self._by_chain(
            self._per_row(table, lambda d, rows: special.log_ndtr(sign[rows] * d), shape)
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

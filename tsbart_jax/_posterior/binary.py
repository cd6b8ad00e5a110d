"""Predictions of a binary outcome."""

from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._data.outcomes import is_second_class, read_outcome
from tsbart_jax._data.table import Table
from tsbart_jax._posterior.fit_plots import by_bins
from tsbart_jax._posterior.posterior import Posterior


def probabilities(posterior: Posterior, X: Any) -> np.ndarray:
    """Of each class, for each row."""
    second = posterior.per_row(Table(X), lambda draws, _: special.ndtr(draws).mean(-1), ())
    return np.stack([1 - second, second], axis=1)


def log_likelihood(posterior: Posterior, X: Any, y: Any) -> np.ndarray:
    """The log probability of each row's class."""
    table = Table(X)
    sign = np.where(is_second_class(read_outcome(table, y), posterior.outcome.classes), 1, -1)
    return posterior.by_draw(table, lambda own, rows: special.log_ndtr(sign[rows, None] * own))


def plot_fit(posterior: Posterior, X: Any, y: Any, ax: Any) -> Any:
    """The share of the second class."""
    table = Table(X)
    second = 1.0 * is_second_class(read_outcome(table, y), posterior.outcome.classes)

    def simulator(position: np.ndarray) -> Any:
        value_of = posterior.at(position)
        return lambda own, rows, rng: value_of(own, rows) > rng.standard_normal(own.shape[::2])

    return by_bins(
        posterior,
        posterior.locate(table),
        second,
        simulator,
        {"share": lambda own: own.mean(0)},
        ax,
    )

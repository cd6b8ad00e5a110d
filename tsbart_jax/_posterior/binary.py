"""Predictions of a binary outcome."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._data.outcomes import is_second_class, read_outcome
from tsbart_jax._data.table import Table
from tsbart_jax._posterior.fit_plots import by_bins
from tsbart_jax._posterior.posterior import Posterior


@dataclass(frozen=True)
class BinaryPosterior(Posterior):
    """A mean is the probability of the second class."""

    classes: np.ndarray


def probabilities(posterior: BinaryPosterior, X: Any) -> np.ndarray:
    """Of each class, for each row."""
    second = posterior.per_row(Table(X), lambda draws, _: special.ndtr(draws).mean(-1))
    return np.stack([1 - second, second], axis=1)


def log_likelihood(posterior: BinaryPosterior, X: Any, y: Any) -> np.ndarray:
    """The log probability of each row's class."""
    table = Table(X)
    sign = np.where(is_second_class(read_outcome(table, y), posterior.classes), 1, -1)
    return posterior.by_draw(
        table, lambda latent, rows: special.log_ndtr(sign[rows, None] * latent)
    )


def plot_fit(posterior: BinaryPosterior, X: Any, y: Any, ax: Any) -> Any:
    """The share of the second class."""
    table = Table(X)
    second = 1.0 * is_second_class(read_outcome(table, y), posterior.classes)

    def simulator(position: np.ndarray) -> Any:
        value_of = posterior.at(position)
        return lambda coefficients, rows, rng: (
            value_of(coefficients, rows) > rng.standard_normal(coefficients.shape[::2])
        )

    share: Any = {"share": functools.partial(np.mean, axis=0)}
    return by_bins(posterior, posterior.locate(table), second, simulator, share, ax)

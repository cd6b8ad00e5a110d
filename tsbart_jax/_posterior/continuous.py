"""Predictions of a continuous outcome."""

from functools import partial
from typing import Any

import numpy as np

from tsbart_jax._checks import check_between
from tsbart_jax._data.outcomes import read_response
from tsbart_jax._data.table import Table
from tsbart_jax._posterior.fit_plots import by_bins
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.statistics import log_interval, mixture_quantile


def mean(posterior: Posterior, X: Any) -> np.ndarray:
    """Of each row."""
    return posterior.outcome.mean(posterior.surface.mean(*posterior.locate(Table(X))))


def new_observation(posterior: Posterior, X: Any, level: float) -> np.ndarray:
    """Each row's equal-tailed predictive interval."""
    check_between("level", level, 0, 1)
    sigma, shares = posterior.trace["sigma"].ravel(), ((1 - level) / 2, (1 + level) / 2)

    def ends(draws: np.ndarray, rows: slice) -> np.ndarray:
        return np.stack([mixture_quantile(draws, sigma, share) for share in shares], axis=1)

    return posterior.outcome.mean(posterior.per_row(Table(X), ends, (2,)))


def log_likelihood(posterior: Posterior, X: Any, y: Any) -> np.ndarray:
    """Log densities, or log probabilities of rounded responses."""
    sigma, scale, table = posterior.trace["sigma"].ravel(), posterior.outcome.scale, Table(X)
    values = read_response(table, y).values
    response, width = (values - scale.centre) / scale.spread, scale.widths(values) / scale.spread

    def of_rows(draws: np.ndarray, rows: slice) -> np.ndarray:
        errors, rounded = (response[rows, None] - draws) / sigma, width[rows] > 0
        result = -(errors**2) / 2 - np.log(np.sqrt(2 * np.pi) * sigma * scale.spread)
        result[rounded] = log_interval(errors[rounded], width[rows][rounded, None] / sigma)
        return result

    return posterior.by_draw(table, of_rows)


def plot_fit(posterior: Posterior, X: Any, y: Any, ax: Any) -> Any:
    """Three quantiles."""
    table, sigma = Table(X), posterior.trace["sigma"].ravel()

    def simulate(latent: np.ndarray, rows: slice, rng: np.random.Generator) -> np.ndarray:
        return posterior.outcome.mean(latent + sigma * rng.standard_normal(latent.shape))

    quantiles: Any = {
        f"{share:.0%} quantile": partial(np.quantile, q=share, axis=0) for share in (0.9, 0.5, 0.1)
    }
    values = read_response(table, y).values
    return by_bins(
        posterior, posterior.locate(table), values, simulate, quantiles, ax, scatter=True
    )

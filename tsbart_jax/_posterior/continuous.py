"""Predictions of a continuous outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._checks import check_between
from tsbart_jax._data.outcomes import Scale, read_response
from tsbart_jax._data.periods import GOLDEN
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points
from tsbart_jax._model.spread import NoiseBasis
from tsbart_jax._posterior.fit_plots import by_bins
from tsbart_jax._posterior.groups import unknown_variance
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.statistics import log_density, log_interval, mixture_quantile
from tsbart_jax._posterior.surface import Coefficients


@dataclass(frozen=True)
class ContinuousPosterior(Posterior):
    """With what describes the noise."""

    scale: Scale
    noise_basis: NoiseBasis | None


def mean(posterior: ContinuousPosterior, X: Any) -> np.ndarray:
    """Of each row."""
    return posterior.link.mean(posterior.surface.mean(*posterior.locate(Table(X))))


def new_observation(posterior: ContinuousPosterior, X: Any, level: float) -> np.ndarray:
    """Each row's equal-tailed predictive interval."""
    check_between("level", level, 0, 1)
    design, position = posterior.locate(Table(X))
    errors, df = _errors(posterior, position), _df(posterior)

    def ends(coefficients: Coefficients, rows: slice) -> np.ndarray:
        mixture = errors(coefficients, rows)
        return np.stack(
            [mixture_quantile(*mixture, (1 + side * level) / 2, df) for side in (-1, 1)], axis=1
        )

    return posterior.link.mean(posterior.surface.collect(design, ends, (2,)))


def log_likelihood(posterior: ContinuousPosterior, X: Any, y: Any) -> np.ndarray:
    """Log densities, or log probabilities of rounded responses."""
    scale, table, surface = posterior.scale, Table(X), posterior.surface
    (design, position), values = posterior.locate(table), read_response(table, y).values
    response, width = (values - scale.centre) / scale.spread, scale.widths(values) / scale.spread
    errors, df = _errors(posterior, position), _df(posterior)

    def of_rows(coefficients: Coefficients, rows: slice) -> np.ndarray:
        centre, sigma = errors(coefficients, rows)
        scores, rounded = (response[rows, None] - centre) / sigma, width[rows] > 0
        result = log_density(scores, df) - np.log(sigma * scale.spread)
        result[rounded] = log_interval(scores[rounded], (width[rows, None] / sigma)[rounded])
        return result

    return posterior.by_chain(surface.collect(design, of_rows, (surface.n_draws,)))


def plot_fit(posterior: ContinuousPosterior, X: Any, y: Any, ax: Any) -> Any:
    """Three quantiles."""
    table, df = Table(X), _df(posterior)

    def simulator(position: Points) -> Callable[..., np.ndarray]:
        def simulate(
            coefficients: Coefficients, rows: slice, rng: np.random.Generator
        ) -> np.ndarray:
            centre, sigma = errors(coefficients, rows)
            noise = (
                rng.standard_normal(centre.shape)
                if df is None
                else rng.standard_t(df, centre.shape)
            )
            return posterior.link.mean(centre + sigma * noise)

        errors = _errors(posterior, position)
        return simulate

    quantiles: Any = {
        f"{q:.0%} quantile": partial(np.quantile, q=q, axis=0) for q in (0.9, 0.5, 0.1)
    }
    values = read_response(table, y).values
    return by_bins(
        posterior, posterior.locate(table), values, simulator, quantiles, ax, scatter=True
    )


def _df(posterior: ContinuousPosterior) -> np.ndarray | None:
    return posterior.trace["df"].ravel() if "df" in posterior.trace else None


def _errors(
    posterior: ContinuousPosterior, position: Points
) -> Callable[[Coefficients, slice], tuple[np.ndarray, np.ndarray]]:
    """A function that gives the centre and the scale of some rows' new observations, by draw."""
    value_of, trace = posterior.at(position), posterior.trace
    between_groups = unknown_variance(posterior.surface, position)
    basis, n_draws = posterior.noise_basis, posterior.surface.n_draws

    def of_rows(coefficients: Coefficients, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        centre, sigma = value_of(coefficients, rows), trace["sigma"].reshape(1, -1)
        if basis is not None:
            log_ratio = basis(position[rows]) @ trace["noise_curve"].reshape(n_draws, -1).T
            sigma = sigma * np.exp(log_ratio)
        if between_groups is None:
            return centre, sigma
        variance = between_groups(coefficients, rows)
        if "df" not in trace:
            return centre, np.sqrt(sigma**2 + variance)
        # A t plus a normal has no closed form, so each draw takes one of evenly spread new groups.
        normals = special.ndtri((0.5 + np.arange(n_draws) * GOLDEN) % 1)
        return centre + np.sqrt(variance) * normals, sigma

    return of_rows

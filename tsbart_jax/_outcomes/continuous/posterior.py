"""Predictions of a continuous outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tsbart_jax._checks import check_between, warn
from tsbart_jax._components.noise.basis import NoiseBasis
from tsbart_jax._components.noise.prediction import forests_log_sd
from tsbart_jax._data.table import Table, read_response
from tsbart_jax._data.target import Points
from tsbart_jax._data.weights import read_weights
from tsbart_jax._outcomes.continuous.response import Scale
from tsbart_jax._posterior.marginal import of_new_groups, unknown_variance
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.statistics import log_density, log_interval, mixture_quantile
from tsbart_jax._posterior.surface import Coefficients
from tsbart_jax._reports.fit_plots import by_bins
from tsbart_jax._results.plots import Style
from tsbart_jax._types import Axes, TableLike, VectorLike


@dataclass(frozen=True)
class ContinuousPosterior(Posterior):
    """With what describes the noise."""

    scale: Scale
    noise_basis: NoiseBasis | None
    mean_precision: float | None  # of the training rows, if their weights were precisions

    def precisions(self, weight: Points) -> Points | None:
        """Of rows with these weights, over the training rows' mean. None for other weights."""
        if self.weight_type != "precision":
            return None
        return np.where(weight > 0, weight / (self.mean_precision or 1), 1)


def mean(posterior: ContinuousPosterior, X: TableLike) -> np.ndarray:
    """Each row's posterior mean."""
    return posterior.link.mean(posterior.surface.mean(*posterior.locate(Table(X))))


def new_observation(posterior: ContinuousPosterior, X: TableLike, level: float) -> np.ndarray:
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


def log_likelihood(
    posterior: ContinuousPosterior, X: TableLike, y: VectorLike, precision: Points | None = None
) -> np.ndarray:
    """Log densities, or log probabilities of rounded responses."""
    if precision is None:
        _warn_without_precisions(posterior, "to_arviz(X, y, sample_weight=...) gives its own")
    scale, table, surface = posterior.scale, Table(X), posterior.surface
    (design, position), values = posterior.locate(table), read_response(table, y).values
    response, width = (values - scale.centre) / scale.spread, scale.widths(values) / scale.spread
    errors, df = _errors(posterior, position, precision), _df(posterior)

    def of_rows(coefficients: Coefficients, rows: slice) -> np.ndarray:
        centre, sigma = errors(coefficients, rows)
        scores, rounded = (response[rows, None] - centre) / sigma, width[rows] > 0
        result = log_density(scores, df) - np.log(sigma * scale.spread)
        result[rounded] = log_interval(scores[rounded], (width[rows, None] / sigma)[rounded])
        return result

    return posterior.by_chain(surface.collect(design, of_rows, (surface.n_draws,)))


def plot_fit(
    posterior: ContinuousPosterior,
    X: TableLike,
    y: VectorLike,
    sample_weight: VectorLike | None,
    ax: Axes | None,
    style: Style,
) -> Any:
    """Three quantiles."""
    table, df = Table(X), _df(posterior)
    located, weight = posterior.locate(table), read_weights(table, sample_weight)

    precision = None if sample_weight is None else posterior.precisions(weight)
    if precision is None:
        _warn_without_precisions(posterior, "Pass sample_weight=, as to fit, to give its own")

    def simulator(chosen: np.ndarray) -> Callable[..., np.ndarray]:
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

        errors = _errors(
            posterior, located[1][chosen], None if precision is None else precision[chosen]
        )
        return simulate

    quantiles: Any = {
        f"{q:.0%} quantile": partial(np.quantile, q=q, axis=0, method="inverted_cdf")
        for q in (0.9, 0.5, 0.1)
    }
    values = read_response(table, y).values
    return by_bins(
        posterior, located, values, weight, simulator, quantiles, ax, style, scatter=True
    )


def _warn_without_precisions(posterior: ContinuousPosterior, remedy: str) -> None:
    if posterior.mean_precision is not None:
        warn(
            "The model was fitted with weight_type='precision', and here each row is given the "
            f"mean precision of the training rows. {remedy}."
        )


def _df(posterior: ContinuousPosterior) -> np.ndarray | None:
    return posterior.trace["df"].ravel() if "df" in posterior.trace else None


def _errors(
    posterior: ContinuousPosterior, position: Points, precision: Points | None = None
) -> Callable[[Coefficients, slice], tuple[np.ndarray, np.ndarray]]:
    """A function that gives the centre and the scale of some rows' new observations, by draw."""
    trace = posterior.trace  # a t plus a normal has no closed form
    value_of = (
        of_new_groups(posterior.surface, position) if "df" in trace else posterior.at(position)
    )
    between_groups = unknown_variance(posterior.surface, position)
    basis, n_draws = posterior.noise_basis, posterior.surface.n_draws

    def of_rows(coefficients: Coefficients, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        centre, sigma = value_of(coefficients, rows), trace["sigma"].reshape(1, -1)
        if basis is not None:
            log_ratio = basis(position[rows]) @ trace["noise_curve"].reshape(n_draws, -1).T
            sigma = sigma * np.exp(log_ratio + forests_log_sd(posterior.surface, coefficients))
        if precision is not None:
            sigma = sigma / np.sqrt(precision[rows, None])
        if between_groups is None or "df" in trace:
            return centre, sigma
        return centre, np.sqrt(sigma**2 + between_groups(coefficients, rows))

    return of_rows

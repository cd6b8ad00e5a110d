"""Predictions of a continuous outcome."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tsbart_jax._checks import check_between, warn
from tsbart_jax._components.noise.basis import NoiseBasis
from tsbart_jax._components.noise.ladder import CENTRES, SHARES, ShapeBasis, of_treatment
from tsbart_jax._components.noise.prediction import forests_log_sd
from tsbart_jax._data.roles import Design
from tsbart_jax._data.table import Table, read_response
from tsbart_jax._data.target import Points
from tsbart_jax._data.weights import read_weights
from tsbart_jax._outcomes.continuous.laws import Law
from tsbart_jax._outcomes.continuous.response import Scale
from tsbart_jax._posterior.marginal import of_new_groups, unknown_variance, unknown_variance_along
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.statistics import log_interval
from tsbart_jax._posterior.surface import Coefficients
from tsbart_jax._reports.calibration import Pairs
from tsbart_jax._reports.fit_plots import by_bins
from tsbart_jax._results.plots import Style
from tsbart_jax._types import Axes, TableLike, VectorLike


@dataclass(frozen=True)
class ContinuousPosterior(Posterior):
    """With what describes the noise."""

    scale: Scale
    noise_basis: NoiseBasis | None
    mean_precision: float | None  # of the training rows, if their weights were precisions
    shape_basis: ShapeBasis | None  # if the errors are skewed

    def precisions(self, weight: Points) -> Points | None:
        """Of rows with these weights, over the training rows' mean. None for other weights."""
        if self.weight_type != "precision":
            return None
        return np.where(weight > 0, weight / (self.mean_precision or 1), 1)

    @property
    def n_parts(self) -> int:
        """How many normals, or t's, an error is a mixture of."""
        return len(SHARES) if self.shape_basis else 1

    def _traced(self, name: str) -> np.ndarray:
        """With all the chains' draws on the last axis."""
        values = self.trace[name]
        return np.moveaxis(values.reshape(-1, *values.shape[2:]), 0, -1)

    def _law(
        self, centre: np.ndarray, position: Points, design: Design, of_forest: Any, between: Any
    ) -> Law:
        """At these positions, of a row for each or of one row for them all."""
        log_ratio, shape, lines = (
            of_forest,
            None,
            of_treatment(self.schema, design.marks, (design.n_rows,)),
        )
        if self.noise_basis is not None:
            log_ratio = log_ratio + self.noise_basis(position) @ self._traced("noise_curve")
        if "noise_by_arm" in self.trace:
            log_ratio = log_ratio + lines.T @ self._traced("noise_by_arm")
        if self.shape_basis is not None:
            lines = np.broadcast_to(lines, (len(lines), len(position)))
            functions = np.r_[self.shape_basis(position), lines].T
            shape = np.reshape(CENTRES, (2, 1, 1)) + functions @ self._traced("noise_shape")
        df = self._traced("df") if "df" in self.trace else None
        return Law(centre, self._traced("sigma") * np.exp(log_ratio), between, df, shape)

    def laws(
        self, design: Design, position: Points, precision: Points | None = None
    ) -> Callable[[Coefficients, slice], Law]:
        """A function that gives the law of some rows' new responses, each at its own position."""
        surface, student = self.surface, "df" in self.trace  # a t plus a normal has no closed form
        value_of = of_new_groups(surface, position) if student else self.at(position)
        between_groups = None if student else unknown_variance(surface, position)

        def of_rows(coefficients: Coefficients, rows: slice) -> Law:
            centre, of_forest = value_of(coefficients, rows), forests_log_sd(surface, coefficients)
            between = between_groups(coefficients, rows) if between_groups else 0.0
            law = self._law(centre, position[rows], design.take(rows), of_forest, between)
            if precision is None:
                return law
            return law._replace(scale=law.scale / np.sqrt(precision[rows, None]))

        return of_rows

    def laws_along(
        self, design: Design, points: Points
    ) -> Callable[[Coefficients, slice], Iterator[Law]]:
        """The same with a law for each row, along these values of the target."""
        position, curves = self.target.position(points), self.along(points)
        between_groups = unknown_variance_along(self.surface, position)

        def of_rows(coefficients: Coefficients, rows: slice) -> Iterator[Law]:
            for row, its in enumerate(coefficients[:, None], rows.start):
                parts = forests_log_sd(self.surface, its), between_groups(its)[0]
                yield self._law(curves(its)[0], position, design.take(slice(row, row + 1)), *parts)

        return of_rows


def mean(posterior: ContinuousPosterior, X: TableLike) -> np.ndarray:
    """Each row's posterior mean."""
    return posterior.link.mean(posterior.surface.mean(*posterior.locate(Table(X))))


def new_observation(posterior: ContinuousPosterior, X: TableLike, level: float) -> np.ndarray:
    """Each row's equal-tailed predictive interval."""
    check_between("level", level, 0, 1)
    design, position = posterior.locate(Table(X))
    laws = posterior.laws(design, position)

    def ends(coefficients: Coefficients, rows: slice) -> np.ndarray:
        law = laws(coefficients, rows)
        return np.stack([law.predictive_quantile((1 + side * level) / 2) for side in (-1, 1)], 1)

    return posterior.link.mean(posterior.surface.collect(design, ends, (2,)))


def log_likelihood(
    posterior: ContinuousPosterior, X: TableLike, y: VectorLike, precision: Points | None = None
) -> np.ndarray:
    """Log densities, or log probabilities of rounded responses."""
    if precision is None:
        warn_without_precisions(posterior, "to_arviz(X, y, sample_weight=...) gives its own")
    scale, table, surface = posterior.scale, Table(X), posterior.surface
    (design, position), values = posterior.locate(table), read_response(table, y).values
    response, width = (values - scale.centre) / scale.spread, scale.widths(values) / scale.spread
    laws = posterior.laws(design, position, precision)

    def of_rows(coefficients: Coefficients, rows: slice) -> np.ndarray:
        law, rounded = laws(coefficients, rows), width[rows] > 0
        result, sd = (
            law.log_density(response[rows]) - np.log(scale.spread),
            np.sqrt(law.scale**2 + law.between),
        )
        scores = (response[rows, None] - law.centre) / sd
        result[rounded] = log_interval(scores[rounded], (width[rows, None] / sd)[rounded])
        return result

    found = surface.collect(design, of_rows, (surface.n_draws,), posterior.n_parts)
    return posterior.by_chain(found)


def means_and_responses(
    posterior: ContinuousPosterior, X: TableLike, y: VectorLike, sample_weight: VectorLike | None
) -> Pairs:
    """For calibration."""
    pair = mean(posterior, X), read_response(table := Table(X), y).values
    return Pairs.of(
        posterior, table, *pair, sample_weight, posterior.quantity, posterior.link.support
    )


def plot_fit(
    posterior: ContinuousPosterior,
    X: TableLike,
    y: VectorLike,
    sample_weight: VectorLike | None,
    ax: Axes | None,
    style: Style,
) -> Any:
    """Three quantiles."""
    table = Table(X)
    located, weight = posterior.locate(table), read_weights(table, sample_weight)

    precision = None if sample_weight is None else posterior.precisions(weight)
    if precision is None:
        warn_without_precisions(posterior, "Pass sample_weight=, as to fit, to give its own")

    def simulator(chosen: np.ndarray) -> Callable[..., np.ndarray]:
        theirs = None if precision is None else precision[chosen]
        laws = posterior.laws(located[0].take(chosen), located[1][chosen], theirs)
        return lambda coefficients, rows, rng: posterior.link.mean(
            laws(coefficients, rows).sample(rng)
        )

    quantiles: Any = {
        f"{q:.0%} quantile": partial(np.quantile, q=q, axis=0, method="inverted_cdf")
        for q in (0.9, 0.5, 0.1)
    }
    values = read_response(table, y).values
    return by_bins(
        posterior, located, values, weight, simulator, quantiles, ax, style, scatter=True
    )


def warn_without_precisions(posterior: ContinuousPosterior, remedy: str) -> None:
    """For a result that gives every row the same precision."""
    if posterior.mean_precision is not None:
        warn(
            "The model was fitted with weight_type='precision', and here each row is given the "
            f"mean precision of the training rows. {remedy}."
        )

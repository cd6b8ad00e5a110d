"""Predictions of counts and rates."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from tsbart_jax._checks import check_between
from tsbart_jax._data.columns import Column
from tsbart_jax._data.roles import Design
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points
from tsbart_jax._data.weights import read_weights
from tsbart_jax._outcomes.counts.quantiles import CountLaw, mixture_quantile
from tsbart_jax._outcomes.counts.reading import exposure_of, read_counts, read_exposure
from tsbart_jax._posterior import marginal
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.surface import AtPoints, AtRows, Coefficients, Surface
from tsbart_jax._reports.calibration import Pairs
from tsbart_jax._reports.fit_plots import by_bins
from tsbart_jax._results.plots import Style
from tsbart_jax._types import Axes, TableLike, VectorLike

MIXED = 256  # draws, evenly spaced, whose mixture gives a new count's interval


@dataclass(frozen=True)
class CountPosterior(Posterior):
    """A row's mean is its expected count, or its rate if it has no exposure. Curves are rates."""

    parts: list[Surface]  # the log rate's and, if there are extra zeros, their probit's

    def _with_zeros(self, of_rate: Any, of_zeros: Callable[[Surface], Any]) -> Any:
        """A function that gives the log rate, and the log chance of being no extra zero."""
        rank, probits = self.parts[0].rank, [of_zeros(part) for part in self.parts[1:]]
        return lambda coefficients, *rows: (
            of_rate(coefficients[:, :rank], *rows),
            sum(special.log_ndtr(-probit(coefficients[:, rank:], *rows)) for probit in probits),
        )

    def along(self, points: Points) -> AtPoints:
        """Of the overall rate, with any extra zeros averaged in."""
        position = self.target.position(points)
        of_rate = marginal.curves(self.parts[0], self.link, position)
        both = self._with_zeros(of_rate, lambda part: part.along(position))
        return (lambda coefficients: np.add(*both(coefficients))) if self.parts[1:] else of_rate

    def at(self, position: Points) -> AtRows:
        """Of the overall rate, with any extra zeros averaged in."""
        of_rate = marginal.values(self.parts[0], self.link, position)
        both = self._with_zeros(of_rate, lambda part: part.at(position))
        return (lambda *rows: np.add(*both(*rows))) if self.parts[1:] else of_rate

    def exposure(self, table: Table, counts: Column | None = None, need: str = "") -> Points:
        """Of each row; 1 if there is no such column, unless the caller has a `need` of it."""
        position, match = exposure_of(self.schema), self.schema.match(table)
        if position is not None and position not in match.absent:
            return read_exposure(match.column(position), counts)
        if position is not None and need:
            raise ValueError(
                f"{need} needs the exposure, but X lacks the column "
                f"{self.schema.names[position]!r}. Add it."
            )
        return np.ones(table.n_rows)

    def latents(self, table: Table) -> tuple[Design, AtRows]:
        """With the logarithm of any exposure."""
        (design, rates), logs = super().latents(table), _log(self.exposure(table))
        return design, lambda coefficients, rows: rates(coefficients, rows) + logs[rows, None]

    def laws(self, position: Points, exposure: Points) -> Callable[[Coefficients, slice], CountLaw]:
        """Of new counts. Where a group is not known, each draw has one."""
        of_rate, logs = marginal.of_new_groups(self.parts[0], position), _log(exposure)
        both = self._with_zeros(of_rate, lambda part: part.at(position))
        dispersion, power = (self.trace.get(name) for name in ("dispersion", "power"))

        def of_rows(coefficients: Coefficients, rows: slice) -> CountLaw:
            latents, log_kept = both(coefficients, rows)
            mean = self.link.mean(latents + logs[rows, None])
            size = None if dispersion is None else 1 / dispersion.reshape(1, -1)
            if power is not None:
                size = size * np.maximum(mean, 1e-100) ** (2 - power.ravel())
            return CountLaw(mean, size, log_kept if self.parts[1:] else None)

        return of_rows


def mean(posterior: CountPosterior, X: TableLike) -> np.ndarray:
    """Each row's expected count, or its rate if it has no exposure."""
    return posterior.per_row(Table(X), lambda values, _: posterior.link.mean(values).mean(-1))


def score(
    posterior: CountPosterior, X: TableLike, y: VectorLike, sample_weight: VectorLike | None
) -> float:
    """The share of Poisson deviance that is explained, beside one rate for all."""
    counts, weight = read_counts(table := Table(X), y), read_weights(table, sample_weight)
    exposure = posterior.exposure(table, counts, "score")
    seen = exposure > 0
    rates = counts.values[seen] / exposure[seen], mean(posterior, X)[seen] / exposure[seen]
    from sklearn.metrics import d2_tweedie_score  # which is slow to import

    return float(d2_tweedie_score(*rates, sample_weight=(weight * exposure)[seen], power=1))


def new_count(posterior: CountPosterior, X: TableLike, level: float) -> np.ndarray:
    """Each row's equal-tailed predictive interval, which holds at least `level`."""
    check_between("level", level, 0, 1)
    design, position = posterior.locate(table := Table(X))
    laws = posterior.laws(position, posterior.exposure(table))
    some = slice(None, None, -(-posterior.surface.n_draws // MIXED))

    def ends(coefficients: Coefficients, rows: slice) -> np.ndarray:
        mixed = laws(coefficients, rows).take((slice(None), some))
        shares = (1 - level) / 2, (1 + level) / 2
        return np.stack([mixture_quantile(mixed, share) for share in shares], 1)

    return posterior.surface.collect(design, ends, (2,))


def log_likelihood(posterior: CountPosterior, X: TableLike, y: VectorLike) -> np.ndarray:
    """The log probability of each row's count."""
    counts, (design, position) = read_counts(table := Table(X), y), posterior.locate(table)
    laws = posterior.laws(position, posterior.exposure(table, counts, "log_likelihood"))
    surface = posterior.surface

    def of_rows(coefficients: Coefficients, rows: slice) -> np.ndarray:
        count, (mean, size, log_kept) = counts.values[rows, None], laws(coefficients, rows)
        law = stats.poisson(mean) if size is None else stats.nbinom(size, size / (size + mean))
        if log_kept is None:
            return law.logpmf(count)
        extra = np.where(count == 0, _log(-np.expm1(log_kept)), -np.inf)
        return np.logaddexp(extra, log_kept + law.logpmf(count))

    return posterior.by_chain(surface.collect(design, of_rows, (surface.n_draws,)))


def means_and_counts(
    posterior: CountPosterior, X: TableLike, y: VectorLike, sample_weight: VectorLike | None
) -> Pairs:
    """For calibration. A row with no exposure says nothing."""
    counts = read_counts(table := Table(X), y)
    exposed, support = (
        posterior.exposure(table, counts, "plot_calibration") > 0,
        posterior.link.support,
    )
    pair = mean(posterior, X), counts.values
    return Pairs.of(posterior, table, *pair, sample_weight, counts.name, support, exposed)


def plot_fit(
    posterior: CountPosterior,
    X: TableLike,
    y: VectorLike,
    sample_weight: VectorLike | None,
    ax: Axes | None,
    style: Style,
) -> Any:
    """The events over the exposure."""
    counts, located = read_counts(table := Table(X), y), posterior.locate(table)
    exposure = posterior.exposure(table, counts, "plot_fit")
    divisor = np.where(exposure > 0, exposure, 1)

    def simulator(chosen: np.ndarray) -> Any:
        laws = posterior.laws(located[1][chosen], exposure[chosen])

        def simulate(coefficients: Coefficients, rows: slice, rng: np.random.Generator) -> Any:
            mean, size, log_kept = laws(coefficients, rows)
            mean = mean if size is None else rng.gamma(size, mean / size)
            if log_kept is not None:
                mean = mean * (rng.random(mean.shape) < np.exp(log_kept))
            return rng.poisson(mean.clip(0, 1e15)) / divisor[chosen][rows, None]

        return simulate

    rate: Any = {"rate": functools.partial(np.average, axis=0)}
    weight = read_weights(table, sample_weight) * exposure
    return by_bins(posterior, located, counts.values / divisor, weight, simulator, rate, ax, style)


def _log(exposure: Points) -> Points:
    with np.errstate(divide="ignore"):
        return np.log(exposure)


@dataclass(frozen=True)
class Log(Link):
    """For a rate. The sampler works on the logarithm less its `centre`."""

    name = "on the log scale"
    centre: float = 0.0

    def latent(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of the rate."""
        return values + self.centre

    def mean(self, values: np.ndarray) -> np.ndarray:
        """It stops short of overflow, which a draw from a heavy-tailed prior could reach."""
        return np.exp(np.minimum(values + self.centre, 300))

    def marginal(self, values: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """A log-normal's mean."""
        return values + variance / 2

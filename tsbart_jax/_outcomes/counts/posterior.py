"""Predictions of counts and rates."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from tsbart_jax._checks import check_between
from tsbart_jax._data.columns import Column
from tsbart_jax._data.roles import Design
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points
from tsbart_jax._data.weights import read_weights
from tsbart_jax._outcomes.counts.quantiles import mixture_quantile
from tsbart_jax._outcomes.counts.reading import exposure_of, read_counts, read_exposure
from tsbart_jax._posterior import marginal
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.surface import AtRows, Coefficients
from tsbart_jax._reports.fit_plots import by_bins
from tsbart_jax._results.plots import Style
from tsbart_jax._types import Axes, TableLike, VectorLike

MIXED = 256  # draws, evenly spaced, whose mixture gives a new count's interval


@dataclass(frozen=True)
class CountPosterior(Posterior):
    """A row's mean is its expected count, or its rate if it has no exposure. Curves are rates."""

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

    def new_means(self, position: Points, exposure: Points) -> AtRows:
        """Of new counts. Where a group is not known, each draw has one."""
        latents, logs = marginal.of_new_groups(self.surface, position), _log(exposure)
        return lambda coefficients, rows: self.link.mean(
            latents(coefficients, rows) + logs[rows, None]
        )

    @property
    def size(self) -> np.ndarray | None:
        """One over each draw's dispersion, or None for Poisson counts."""
        return 1 / self.trace["dispersion"].ravel() if "dispersion" in self.trace else None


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
    means = posterior.new_means(position, posterior.exposure(table))
    some = slice(None, None, -(-posterior.surface.n_draws // MIXED))
    size = None if posterior.size is None else posterior.size[some]

    def ends(coefficients: Coefficients, rows: slice) -> np.ndarray:
        mixed = means(coefficients, rows)[:, some]
        shares = (1 - level) / 2, (1 + level) / 2
        return np.stack([mixture_quantile(mixed, size, share) for share in shares], 1)

    return posterior.surface.collect(design, ends, (2,))


def log_likelihood(posterior: CountPosterior, X: TableLike, y: VectorLike) -> np.ndarray:
    """The log probability of each row's count."""
    counts, (design, position) = read_counts(table := Table(X), y), posterior.locate(table)
    means = posterior.new_means(position, posterior.exposure(table, counts, "log_likelihood"))
    size, surface = posterior.size, posterior.surface

    def of_rows(coefficients: Coefficients, rows: slice) -> np.ndarray:
        count, mean = counts.values[rows, None], means(coefficients, rows)
        if size is None:
            return stats.poisson.logpmf(count, mean)
        return stats.nbinom.logpmf(count, size, size / (size + mean))

    return posterior.by_chain(surface.collect(design, of_rows, (surface.n_draws,)))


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
    exposure, size = posterior.exposure(table, counts, "plot_fit"), posterior.size
    divisor = np.where(exposure > 0, exposure, 1)

    def simulator(chosen: np.ndarray) -> Any:
        means = posterior.new_means(located[1][chosen], exposure[chosen])

        def simulate(coefficients: Coefficients, rows: slice, rng: np.random.Generator) -> Any:
            mean = means(coefficients, rows)
            mean = mean if size is None else rng.gamma(size, mean / size)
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

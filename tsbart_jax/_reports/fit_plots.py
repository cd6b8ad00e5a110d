"""The data along the target, against the model's band for them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsbart_jax._data.roles import Design
from tsbart_jax._data.target import Points
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.surface import Coefficients
from tsbart_jax._results import plots
from tsbart_jax._types import Axes

MOST_ROWS, MOST_BINS, FEWEST, N_REPLICATES = 5000, 12, 25, 400

# From the rows that are shown, to a function of some of them that draws their outcomes.
Simulator = Callable[[Points], Callable[[Coefficients, slice, np.random.Generator], np.ndarray]]


def sample_of(weight: Points) -> np.ndarray:
    """All the rows that have weight or, of many, a fixed sample."""
    return np.sort(np.random.default_rng(0).permutation(np.flatnonzero(weight))[:MOST_ROWS])


def by_bins(
    posterior: Posterior,
    located: tuple[Design, Points],
    y: Points,
    weight: Points,
    simulator: Simulator,
    statistics: dict[str, Callable[..., np.ndarray]],
    ax: Axes | None,
    style: plots.Style,
    scatter: bool = False,
) -> Any:
    """Statistics of `y` in bins of the target, with their 95% range under the model."""
    rows, surface, target = sample_of(weight), posterior.surface, posterior.target
    design, position, y, weight = located[0].take(rows), located[1][rows], y[rows], weight[rows]
    simulate, every = simulator(rows), -(-surface.n_draws // N_REPLICATES)

    def replicate(coefficients: np.ndarray, rows: slice) -> np.ndarray:
        rng = np.random.default_rng(rows.start)
        return simulate(coefficients, rows, rng)[:, ::every]

    replicates = surface.collect(design, replicate, (-(-surface.n_draws // every),))
    edges = np.quantile(
        position, np.linspace(0, 1, np.clip(len(y) // FEWEST, 2, MOST_BINS) + 1)[1:-1]
    )
    number = np.searchsorted(edges, position)
    bins = [number == k for k in np.unique(number)]
    t = target.axis.value(position)
    x, xlabel = plots.horizontal(
        target.units.present(
            np.r_[[np.average(t[members], 0, weight[members]) for members in bins], t]
        ),
        target.name,
    )
    ax, entries = plots.axis(ax), []
    if scatter:
        ax.plot(x[len(bins) :], y, ".", color="0.7", ms=3, zorder=0)
    for name, statistic in statistics.items():
        lower, upper = np.quantile(
            [statistic(replicates[members], weights=weight[members]) for members in bins],
            [0.025, 0.975],
            axis=1,
        )
        observed = np.array([statistic(y[members], weights=weight[members]) for members in bins])
        (line,) = plots.line(
            ax, x[: len(bins)], observed, style, color=plots.next_colour(ax), marker="o"
        )
        band = plots.shade(ax, line, x[: len(bins)], lower, upper, alpha=0.25)
        entries.append(((band, line), plots.text(name)))
    return plots.finish(ax, entries, xlabel, posterior.quantity, "data, and the model's 95% band")

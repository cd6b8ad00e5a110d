"""The same rows under several settings, compared draw by draw.

A treatment's effect, a centred ICE curve and a contrast differ only in their `Scenarios`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from tsbart_jax._checks import check_choice, warn
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points
from tsbart_jax._memory import require_memory
from tsbart_jax._posterior.averaging import Averaging
from tsbart_jax._posterior.bands import N_STATISTICS, Band, Support
from tsbart_jax._posterior.posterior import Finish, Posterior
from tsbart_jax._posterior.surface import AtRows, Surface
from tsbart_jax._results.curves import Curves
from tsbart_jax._results.labels import Labels
from tsbart_jax._types import VectorLike

TINY = 1e-150  # the least that a positive quantity is taken to be, so that ratios stay finite


class Comparison:
    """Values against their reference, on one of the outcome's scales."""

    def __init__(self, posterior: Posterior, scale: str) -> None:
        check_choice("scale", scale, list(posterior.scales))
        self.scale, self.signed = posterior.scales[scale], posterior.link.support is Support.REAL
        self.crosses_zero = False

    def __call__(self, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Draw by draw."""
        if not self.scale.ratio:
            return values - reference
        if self.signed:
            self.crosses_zero |= bool(((reference.min(-1) <= 0) & (reference.max(-1) >= 0)).any())
            return values / reference
        if self.scale.odds:
            values, reference = (p / np.maximum(1 - p, 1e-16) for p in (values, reference))
        return np.maximum(values, TINY) / np.maximum(reference, TINY)

    @property
    def support(self) -> Support:
        """Of its results."""
        return Support.POSITIVE if self.scale.ratio and not self.signed else Support.REAL

    def warn_if_unstable(self, reference: str) -> None:
        """Once, after all the rows."""
        if self.crosses_zero:
            warn(
                f"Some {reference} means may be zero, so their ratios are unstable. Use "
                "scale='difference'."
            )


@dataclass(frozen=True)
class Scenarios:
    """With a `Comparison`, the first is the reference, and the results are those of the others."""

    surface: Surface
    n_rows: int
    count: int
    # A block of rows under each: their coefficients, or what gives those for a slice of the block.
    coefficients: Callable[[slice], Iterator[Any]]
    width: int  # the values that a measure works on, for one row and draw

    def by_row(
        self,
        measure: AtRows,
        compare: Comparison | None,
        summarise: Callable[[np.ndarray], np.ndarray],
        shape: tuple[int, ...],
    ) -> Float[np.ndarray, "row scenario *shape"]:
        """What `summarise` makes of each row's draws."""
        shape = self.n_rows, self.count - (compare is not None), *shape
        _require_room(8 * np.prod(shape, dtype=float) + 64 * self.width * self.surface.n_draws)
        result = np.empty(shape)

        def fill(block: slice) -> None:
            each = self.coefficients(block)
            reference: Any = next(each) if compare else None
            for number, coefficients in enumerate(each):
                for piece, rows in self._pieces(block):
                    draws = measure(coefficients[piece], rows)
                    if compare:
                        draws = compare(draws, measure(reference[piece], rows))
                    result[rows, number] = summarise(draws)

        self.surface.each_block(self.n_rows, fill)
        return result

    def averaged(
        self,
        measure: AtRows,
        compare: Comparison | None,
        averaging: Averaging,
        finish: Finish | None = None,
    ) -> Float[np.ndarray, "scenario *point draw"]:
        """Each is averaged over the rows first, so a ratio is of the averages."""
        _require_room(32.0 * self.count * self.width * self.surface.n_draws)

        def of_block(block: slice) -> tuple[np.ndarray, np.ndarray]:
            weight = averaging.take(block).by_draw(self.surface.n_draws)
            totals = [
                sum(
                    np.einsum("rd,r...d->...d", weight[piece], measure(coefficients[piece], rows))
                    for piece, rows in self._pieces(block)
                )
                for coefficients in self.coefficients(block)
            ]
            return np.array(totals), weight.sum(0)

        means: Any = 0.0
        mass: Any = 0.0
        for totals, weight in self.surface.blocks(self.n_rows, of_block):
            means, mass = means + totals, mass + weight
        means = finish(means / mass) if finish else means / mass
        return compare(means[1:], means[:1]) if compare else means

    def _pieces(self, block: slice) -> Iterator[tuple[slice, slice]]:
        """Runs of rows, by their places in the block and in the table."""
        for piece in self.surface.pieces(block.stop - block.start, 2 * self.width):
            yield piece, slice(block.start + piece.start, block.start + piece.stop)


class ComparedCurves:
    """The curves of a second scenario against those of a first."""

    def __init__(
        self, posterior: Posterior, grid: VectorLike | None, band: Band, scale: str
    ) -> None:
        self.posterior, self.scale, self.compare = posterior, scale, Comparison(posterior, scale)
        self.points: Points
        self.points, curves, self.quantity = posterior.compared_along(grid, scale)
        self.measure: AtRows = lambda coefficients, _: curves(coefficients)
        self.band, self.width = band.on(self.compare.support), posterior.width(self.points)

    def by_row(self, pair: Scenarios) -> Float[np.ndarray, "row point statistic"]:
        """The summary of each row's comparison."""
        shape = len(self.points), N_STATISTICS
        return pair.by_row(self.measure, self.compare, self.band.summarise, shape)[:, 0]

    def averaged(
        self, pair: Scenarios, averaging: Averaging
    ) -> Float[np.ndarray, "1 point statistic"]:
        """The summary of the comparison of the two averages."""
        measure, finish = self.measure, None
        if special := self.posterior.averaged_along(self.points, self.scale):
            measure, finish = lambda coefficients, _: special[0](coefficients), special[1]
        return self.band.summarise(pair.averaged(measure, self.compare, averaging, finish))

    def labels(
        self, table: Table, what: str, ignored: tuple[int, ...] = (), averaged: bool = False
    ) -> Labels:
        """With `what` was set against what."""
        posterior, scale = self.posterior, self.compare.scale
        name = scale.label.format(self.quantity) + scale.of_average * averaged
        labels = posterior.labels(table, f"{name},\n{what}", ignored)
        timeline = posterior.timeline(self.points, self.scale)
        return replace(labels, reference=float(scale.ratio), timeline=timeline)

    def result(self, summary: np.ndarray, labels: Labels, reference: str) -> Curves:
        """With a warning if the `reference` rows' means make ratios unstable."""
        self.compare.warn_if_unstable(reference)
        return self.posterior.result(summary, self.points, labels)


def _require_room(n_bytes: Any) -> None:
    require_memory({"the number of rows, values or grid points in one call": n_bytes})

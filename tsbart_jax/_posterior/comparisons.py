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
from tsbart_jax._posterior.bands import Band, Support
from tsbart_jax._posterior.curves import Curves
from tsbart_jax._posterior.labels import Labels
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.surface import AtRows, Coefficients, Surface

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
    coefficients: Callable[[slice], Iterator[Coefficients]]  # of a block of rows, under each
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
        self, measure: AtRows, compare: Comparison | None, weight: Float[np.ndarray, " row"]
    ) -> Float[np.ndarray, "scenario *point draw"]:
        """Each is averaged over the rows first, so a ratio is of the averages."""
        _require_room(32.0 * self.count * self.width * self.surface.n_draws)
        share = weight / weight.sum()

        def total(coefficients: Coefficients, block: slice) -> Any:
            return sum(
                np.tensordot(share[rows], measure(coefficients[piece], rows), 1)
                for piece, rows in self._pieces(block)
            )

        def of_block(block: slice) -> np.ndarray:
            return np.array([total(each, block) for each in self.coefficients(block)])

        means: Any = sum(self.surface.blocks(self.n_rows, of_block))
        return compare(means[1:], means[:1]) if compare else means

    def _pieces(self, block: slice) -> Iterator[tuple[slice, slice]]:
        """Runs of rows, by their places in the block and in the table."""
        for piece in self.surface.pieces(block.stop - block.start, 2 * self.width):
            yield piece, slice(block.start + piece.start, block.start + piece.stop)


class ComparedCurves:
    """The curves of a second scenario against those of a first."""

    def __init__(self, posterior: Posterior, grid: Any, band: Band, scale: str) -> None:
        self.posterior, self.scale, self.compare = posterior, scale, Comparison(posterior, scale)
        self.points: Points
        self.points, curves, self.quantity = posterior.compared_along(grid, scale)
        self.measure: AtRows = lambda coefficients, _: curves(coefficients)
        self.band, self.width = band.on(self.compare.support), posterior.width(self.points)

    def by_row(self, pair: Scenarios) -> Float[np.ndarray, "row point 3"]:
        """Each row's mean and band."""
        shape = len(self.points), 3
        return pair.by_row(self.measure, self.compare, self.band.summarise, shape)[:, 0]

    def averaged(self, pair: Scenarios, weight: np.ndarray) -> Float[np.ndarray, "1 point 3"]:
        """The mean and band of the average."""
        return self.band.summarise(pair.averaged(self.measure, self.compare, weight))

    def labels(self, table: Table, what: str, ignored: tuple[int, ...] = ()) -> Labels:
        """With `what` was set against what."""
        posterior, scale = self.posterior, self.compare.scale
        labels = posterior.labels(table, f"{scale.label.format(self.quantity)},\n{what}", ignored)
        timeline = posterior.timeline(self.points, self.scale)
        return replace(labels, reference=float(scale.ratio), timeline=timeline)

    def result(self, summary: np.ndarray, labels: Labels, reference: str) -> Curves:
        """With a warning if the `reference` rows' means make ratios unstable."""
        self.compare.warn_if_unstable(reference)
        return self.posterior.result(summary, self.points, labels)


def _require_room(n_bytes: Any) -> None:
    require_memory({"the number of rows, values or grid points in one call": n_bytes})

"""Results along the target."""

import importlib.util
from dataclasses import dataclass, field
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Float

from tsbart_jax._posterior import plots


@dataclass(frozen=True)
class Labels:
    """The user's own names for a result."""

    target: Any
    quantity: Any
    rows: Any
    backend: str | None
    column: Any = None
    widths: np.ndarray | None = None  # of unequal periods, whose chances are drawn as rates
    change: bool = False  # the values are differences of chances
    reference: float | None = None  # the value that means no effect
    rate: str = "hazard rate"  # what is drawn in place of `quantity`, where there are `widths`

    def drawn(self, result: "Curves | Effects") -> tuple[Any, ...]:
        """The axis's label, and the mean, lower and upper values to draw."""
        values = result.mean, result.lower, result.upper
        if self.widths is None:
            return self.quantity, *values
        unit = "day" if np.asarray(result.grid).dtype.kind in "MmO" else f"unit of {self.target}"
        rates = (
            values if self.change else [-np.log1p(-chance.clip(0, 1 - 1e-12)) for chance in values]
        )
        return f"{self.rate} per {unit}", *(rate / self.widths for rate in rates)


@dataclass(frozen=True)
class Curves:
    """Posterior means and pointwise intervals along the target, as predictions return them.

    Attributes
    ----------
    grid : ndarray of shape (point,)
        Values of the target, in its own type.
    mean, lower, upper : ndarray of shape (row, point)
        `mean[i, j]` is for row i at `grid[j]`.
    """

    grid: np.ndarray
    mean: Float[np.ndarray, "row point"]
    lower: Float[np.ndarray, "row point"]
    upper: Float[np.ndarray, "row point"]
    _labels: Labels = field(repr=False)

    def to_frame(self) -> Any:
        """A long table with the columns row, the target, mean, lower and upper.

        Returns
        -------
        DataFrame
            In the library that `X` came in.
        """
        return _long_frame(self, [(self._labels.column or "row", self._labels.rows)])

    def plot(self, ax: Any = None) -> Any:
        """Draw the curves with their bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.
        """
        ax, labels = plots.axis(ax), self._labels
        x, xlabel = plots.horizontal(self.grid, labels.target)
        ylabel, mean, lower, upper = labels.drawn(self)
        if labels.reference is not None:
            ax.axhline(labels.reference, color="0.4", linestyle=":", lw=1)
        entries = plots.bands(ax, x, mean, lower, upper, labels.rows)
        return plots.finish(ax, entries, xlabel, ylabel, labels.column)


@dataclass(frozen=True)
class Effects:
    """Curves with one column set to chosen values, from `ice` or `partial_dependence`.

    Attributes
    ----------
    values : ndarray of shape (value,)
        Of that column.
    grid : ndarray of shape (point,)
        Values of the target, in its own type.
    mean, lower, upper : ndarray of shape (row, value, point)
        Partial dependence has no row axis.
    """

    values: np.ndarray
    grid: np.ndarray
    mean: Float[np.ndarray, "*row value point"]
    lower: Float[np.ndarray, "*row value point"]
    upper: Float[np.ndarray, "*row value point"]
    _labels: Labels = field(repr=False)

    def to_frame(self) -> Any:
        """A long table of the row (if any), the column, the target, mean, lower and upper.

        Returns
        -------
        DataFrame
            In the library that `X` came in.
        """
        keys = [("row", self._labels.rows), (self._labels.column, self.values)]
        return _long_frame(self, keys[3 - self.mean.ndim :])

    def plot(self, ax: Any = None) -> Any:
        """Draw the curves, in one colour for each value.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.
        """
        ax, labels = plots.axis(ax), self._labels
        x, xlabel = plots.horizontal(self.grid, labels.target)
        names = [f"{v:.4g}" if isinstance(v, float) else v for v in self.values]
        ylabel, *values = labels.drawn(self)
        mean, lower, upper = (a.reshape(-1, *a.shape[-2:]) for a in values)
        if len(mean) == 1:
            entries = plots.bands(ax, x, mean[0], lower[0], upper[0], names)
        else:
            entries = self._plot_rows(ax, x, names, mean, lower, upper)
        return plots.finish(ax, entries, xlabel, ylabel, labels.column)

    def _plot_rows(
        self,
        ax: Any,
        x: np.ndarray,
        names: list[Any],
        mean: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> list[tuple[Any, str]]:
        entries, few = [], len(self.mean) <= len(plots.DASHES)
        for i, name in enumerate(names):
            colour = plots.PALETTE[i % len(plots.PALETTE)]
            lines = plots.bundle(ax, x, mean[:, i], colour)
            entries.append((lines[0], plots.text(name)))
            for row, line in enumerate(lines if few else ()):
                line.set(linestyle=plots.DASHES[row], linewidth=1.6, alpha=1)
                ax.fill_between(x, lower[row, i], upper[row, i], color=colour, alpha=0.06, lw=0)
        for dash, row in zip(plots.DASHES, self._labels.rows if few else (), strict=False):
            entries.append((ax.plot(x[:0], [], dash, color="0.3")[0], f"row {plots.text(row)}"))
        return entries[: 2 * len(plots.PALETTE)]


def _long_frame(result: Curves | Effects, keys: list[tuple[Any, Any]]) -> Any:
    """In the library that X came in; for arrays, pandas if it is installed, else Polars."""
    labels, columns = result._labels, dict[str, Any]()
    taken = ["mean", "lower", "upper"]
    positions = np.indices(result.mean.shape).reshape(result.mean.ndim, -1)
    for (key, values), position in zip(
        [*keys, (labels.target, result.grid)], positions, strict=True
    ):
        name, values = str(key), np.asarray(values)  # dates with a time zone become objects
        while name in taken or name in columns:
            name += "_"
        columns[name] = values[position].tolist() if values.dtype == object else values[position]
    columns |= {part: getattr(result, part).ravel() for part in taken}
    backend: Any = labels.backend or ("pandas" if importlib.util.find_spec("pandas") else "polars")
    if not importlib.util.find_spec(backend):
        plots.optional("pandas", "examples")
    return nw.from_dict(columns, backend=backend).to_native()

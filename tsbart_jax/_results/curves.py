"""Results along the target."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from tsbart_jax._checks import check_integer
from tsbart_jax._results import charts, plots
from tsbart_jax._results.frames import frame_of
from tsbart_jax._results.labels import Labels, Response
from tsbart_jax._types import Axes


@dataclass(frozen=True)
class Curves:
    """Posterior means and bands along the target, as predictions return them.

    Attributes
    ----------
    grid : ndarray of shape (point,)
        Values of the target, in its own type. From `response_curve`, values of its column.
    mean, median, lower, upper : ndarray of shape (row, point)
        `mean[i, j]` is for row i at `grid[j]`. Report a ratio by its median, since its posterior
        is skewed and its mean is higher.
    """

    grid: np.ndarray
    mean: Float[np.ndarray, "row point"]
    lower: Float[np.ndarray, "row point"]
    upper: Float[np.ndarray, "row point"]
    _labels: Labels = field(repr=False)
    median: Float[np.ndarray, "row point"] | None = None  # None in a pickle of release 0.3

    def to_frame(self, *, median: bool = False) -> Any:
        """A long table with the columns row, the target, mean, lower and upper.

        For the hazards of unequal periods, it also has each period's start and its rate.

        Parameters
        ----------
        median : bool, default False
            Add a column of the posterior medians.

        Returns
        -------
        DataFrame
            In the library that `X` came in.
        """
        return _long_frame(self, [(self._labels.column or "row", self._labels.rows)], median)

    def plot(self, ax: Axes | None = None, **style: Any) -> Any:
        """Draw the curves with their bands. The line is the mean or, for a ratio, the median.

        Without an `ax`, the curves of `importance` get a panel each if they are over three.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        **style
            Passed to Matplotlib's lines, such as `color`, `linestyle` or `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.
        """
        labels = self._labels
        if labels.response is not None:
            return self._plot_response(plots.axis(ax), labels.response, style)
        x, xlabel, ylabel, values, style = _to_draw(self, style)
        names = labels.legend
        if labels.ranked:
            height = values[0].mean(1)
            highest = np.argsort(-height, kind="stable")[: plots.MOST_BANDS - 1]
            highest = highest[: max(np.count_nonzero(height), 1)]
            names, values = [names[i] for i in highest], [part[highest] for part in values]
            if ax is None and len(names) > charts.MOST_TOGETHER:
                return charts.panels(x, values, names, xlabel, ylabel, style)
        ax, (mean, lower, upper) = plots.axis(ax), values
        if labels.reference is not None:
            ax.axhline(labels.reference, color="0.4", linestyle=":", lw=1)
        entries = plots.bands(ax, x, mean, lower, upper, names, style)
        if labels.reference == 1 and (lower > 0).all():
            plots.logarithmic(ax)
        return plots.finish(ax, entries, xlabel, ylabel, labels.column)

    def _plot_response(self, ax: Axes, response: Response, style: plots.Style) -> Any:
        """The one curve with its reference and a rug or, for categories, points with bars."""
        labels, names = self._labels, [plots.text(value) for value in self.grid]
        drawn = replace(self, grid=np.arange(len(names))) if response.apart else self
        x, xlabel, ylabel, (mean, lower, upper), style = _to_draw(drawn, style)
        if labels.reference is not None:
            ax.axhline(labels.reference, color="0.4", linestyle=":", lw=1)
        if response.apart:
            entries = plots.points(ax, names, mean[0], lower[0], upper[0], style)
        else:
            entries = plots.bands(ax, x, mean, lower, upper, ["average, with its band"], style)
            plots.rug(ax, self.grid, response.rug, response.reference)
        if labels.reference == 1 and (lower > 0).all():
            plots.logarithmic(ax)
        return plots.finish(ax, entries, xlabel, ylabel)


@dataclass(frozen=True)
class Effects:
    """Curves with one column set to chosen values, as from `ice`, or for each of some centiles.

    Attributes
    ----------
    values : ndarray of shape (value,)
        Of that column. From `predict_centiles`, the shares.
    grid : ndarray of shape (point,)
        Values of the target, in its own type.
    mean, median, lower, upper : ndarray of shape (row, value, point)
        Partial dependence has no row axis.
    """

    values: np.ndarray
    grid: np.ndarray
    mean: Float[np.ndarray, "*row value point"]
    lower: Float[np.ndarray, "*row value point"]
    upper: Float[np.ndarray, "*row value point"]
    _labels: Labels = field(repr=False)
    median: Float[np.ndarray, "*row value point"] | None = None  # None in a pickle of release 0.3

    def to_frame(self, *, median: bool = False) -> Any:
        """A long table of the row (if any), the column, the target, mean, lower and upper.

        Parameters
        ----------
        median : bool, default False
            Add a column of the posterior medians.

        Returns
        -------
        DataFrame
            In the library that `X` came in.
        """
        keys = [("row", self._labels.rows), (self._labels.column, self.values)]
        return _long_frame(self, keys[3 - self.mean.ndim :], median)

    def plot(self, ax: Axes | None = None, *, row: int | None = None, **style: Any) -> Any:
        """Draw the curves, in one colour for each value.

        Centiles are drawn as a chart. An explanation shows one row's largest contributions: as bars
        if it has one point, and otherwise, without an `ax`, in a panel each.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        row : int, optional
            The position of the one row to draw. By default all, or of an explanation the first.
        **style
            Passed to Matplotlib's lines, such as `color`, `linestyle` or `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on, or the first of the panels.
        """
        labels = self._labels
        x, xlabel, ylabel, values, style = _to_draw(self, style)
        if row is not None:
            check_integer("row", row, 0, len(self.mean) - 1 if self.mean.ndim == 3 else 0)
            values = [part[row : row + 1] for part in values] if self.mean.ndim == 3 else values
        if labels.chart == "contributions":
            first = [part[0] for part in values]
            return charts.contributions(ax, x, first, self.values, xlabel, ylabel, style)
        ax = plots.axis(ax)
        names = [f"{v:.4g}" if isinstance(v, float) else v for v in self.values]
        mean, lower, upper = (a.reshape(-1, *a.shape[-2:]) for a in values)
        if labels.chart == "centiles" and len(mean) <= plots.MOST_BANDS:
            entries = charts.centiles(
                ax,
                x,
                self.values,
                (mean, lower, upper),
                labels.legend[row or 0 :][: len(mean)],
                style,
            )
            return plots.finish(ax, entries, xlabel, ylabel)
        if len(mean) == 1:
            entries = plots.bands(ax, x, mean[0], lower[0], upper[0], names, style)
        else:
            entries = self._plot_rows(ax, x, names, (mean, lower, upper), style)
        return plots.finish(ax, entries, xlabel, ylabel, labels.column)

    def _plot_rows(
        self, ax: Axes, x: np.ndarray, names: list[Any], values: Any, style: plots.Style
    ) -> plots.Entries:
        """A few rows are told apart by their dashes."""
        (mean, lower, upper), entries = values, []
        rows = self._labels.legend if len(mean) <= len(plots.DASHES) else []
        prefix = f"{style['label']}: " if "label" in style else ""
        for i, name in enumerate(names):
            colour = plots.next_colour(ax)
            lines = [] if rows else plots.bundle(ax, x, mean[:, i], colour, style)
            for row, dash in enumerate(plots.DASHES[: len(rows)]):
                unnamed = style | {"label": "_"}
                lines += plots.line(ax, x, mean[row, i], unnamed, color=colour, ls=dash, lw=1.6)
                plots.shade(ax, lines[-1], x, lower[row, i], upper[row, i], alpha=0.06)
            entries.append((lines[0], prefix + plots.text(name)))
        for dash, row in zip(plots.DASHES, rows, strict=False):
            name = plots.text(row if self._labels.row_names else f"row {row}")
            entries.append((ax.plot(x[:0], [], dash, color="0.3")[0], name))
        return entries[: 2 * len(plots.PALETTE)]


def _to_draw(
    result: Curves | Effects, style: plots.Style
) -> tuple[np.ndarray, str, Any, list[np.ndarray], plots.Style]:
    """The x values in order, the axes' labels, the mean and the band's ends, and the style."""
    labels, timeline = result._labels, result._labels.timeline
    centre = result.median if labels.reference == 1 and result.median is not None else result.mean
    ylabel, *values = labels.drawn(result.grid, centre, result.lower, result.upper)
    x, xlabel = plots.horizontal(result.grid if timeline is None else timeline.times, labels.target)
    n_points = len(result.grid)
    order = np.argsort(x[-n_points:], kind="stable")
    start, x, values = x[:-n_points], x[-n_points:][order], [part[..., order] for part in values]
    if timeline is None:
        return x, xlabel, ylabel, values, style
    if len(start) and start[0] < x[0] and n_points > 1:
        first = timeline.first
        values = [np.insert(v, 0, v[..., 0] if first is None else first, -1) for v in values]
        x = np.r_[start, x]
    steps = {} if "ds" in style else {"drawstyle": timeline.drawstyle}
    return x, xlabel, ylabel, values, steps | style


def _long_frame(result: Curves | Effects, keys: list[tuple[Any, Any]], median: bool) -> Any:
    """In the library that X came in; for arrays, pandas if it is installed, else Polars."""
    labels = result._labels
    if median and result.median is None:
        raise ValueError("This result was pickled before results had a median. Compute it again.")
    taken = ["mean", *["median"] * bool(median), "lower", "upper"]
    positions = np.indices(result.mean.shape).reshape(result.mean.ndim, -1)
    pairs = zip([*keys, (labels.target, result.grid)], positions, strict=True)
    # Dates with a time zone become objects.
    keys = [(key, np.asarray(values)[position]) for (key, values), position in pairs]
    figures = {part: getattr(result, part).ravel() for part in taken}
    for name, values in (labels.more_columns or {}).items():
        name += "_" * any(name == str(key) for key, _ in keys)
        figures[name] = np.broadcast_to(np.asarray(values), result.mean.shape).ravel()
    return frame_of(keys, figures, labels.backend)

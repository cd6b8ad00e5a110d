"""Plots that a field draws in a way of its own."""

from typing import Any

import numpy as np

from tsbart_jax._results import plots
from tsbart_jax._types import Axes

MOST_TOGETHER, MOST_PANELS, MOST_BARS = 3, 6, 12  # the first is of bands that can share an axis


def centiles(
    ax: Axes, x: np.ndarray, shares: np.ndarray, values: Any, rows: list[Any], style: plots.Style
) -> plots.Entries:
    """A growth chart: a bold median, dashed outer centiles, and each one's name at its end."""
    entries, order = [], np.argsort(np.abs(shares - 0.5), kind="stable")
    for row, mean, lower, upper in zip(rows, *values, strict=True):
        colour, curves = style.get("color", plots.next_colour(ax)), []
        for i in order:
            look = {
                "lw": 2.2 if shares[i] == 0.5 else 1,
                "ls": "--" if abs(shares[i] - 0.5) > 0.45 else "-",
            }
            curves += plots.line(ax, x, mean[i], style | {"label": "_"}, color=colour, **look)
            plots.shade(ax, curves[-1], x, lower[i], upper[i], alpha=0.13)
            beside: Any = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
            ax.annotate(
                _ordinal(shares[i]), (x[-1], mean[i, -1]), color=colour, size="small", **beside
            )
        name = "centiles, with their bands" if len(rows) == 1 else plots.text(row)
        entries.append((curves[0], style.get("label", name)))
    ax.margins(x=0.08)
    ax.grid(color="0.9", lw=0.6)
    ax.set_axisbelow(True)
    return entries


def panels(
    x: np.ndarray, values: Any, names: list[Any], xlabel: str, ylabel: Any, style: plots.Style
) -> Any:
    """A panel for each curve, on one scale. Gives the first."""
    n_columns = min(len(names), 3 if len(names) != 4 else 2)
    n_rows, pyplot = -(-len(names) // n_columns), plots.optional("matplotlib.pyplot", "plot")
    size = 1 + 2.3 * n_columns, 0.4 + 2.3 * n_rows
    figure = pyplot.figure(figsize=size, layout="constrained")
    for place, (name, mean, lower, upper) in enumerate(zip(names, *values, strict=True), 1):
        first = figure.axes[0] if figure.axes else None
        ax = figure.add_subplot(n_rows, n_columns, place, sharex=first, sharey=first)
        (curve,) = plots.line(
            ax, x, mean, style, color=plots.PALETTE[0], lw=2, label=plots.text(name)
        )
        plots.shade(ax, curve, x, lower, upper)
        ax.axhline(0, color="0.4", linestyle=":", lw=1)
        ax.set(title=plots.text(name), xlabel=xlabel)
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelleft=(place - 1) % n_columns == 0)
        plots.concise_dates(ax, x)
    figure.supylabel(plots.text(ylabel), size="medium")
    return figure.axes[0]


def contributions(
    ax: Axes | None,
    x: np.ndarray,
    values: Any,
    names: np.ndarray,
    xlabel: str,
    ylabel: Any,
    style: plots.Style,
) -> Any:
    """One row's largest Shapley values."""
    most = MOST_BARS if len(x) == 1 else MOST_PANELS if ax is None else MOST_TOGETHER
    size = np.abs(values[0]).mean(1)
    order = np.argsort(-size, kind="stable")[: np.clip(np.count_nonzero(size), 1, most)]
    (mean, lower, upper), shown = (part[order] for part in values), list(names[order])
    if len(x) > 1 and ax is None:
        return panels(x, (mean, lower, upper), shown, xlabel, ylabel, style)
    ax = plots.axis(ax)
    if len(x) > 1:
        ax.axhline(0, color="0.4", linestyle=":", lw=1)
        return plots.finish(
            ax, plots.bands(ax, x, mean, lower, upper, shown, style), xlabel, ylabel
        )
    places, colours = -np.arange(len(order)), [plots.PALETTE[int(v > 0)] for v in mean[:, 0]]
    defaults: plots.Style = {"color": colours, "alpha": 0.6}
    ax.barh(places, mean[:, 0], **defaults | style)
    ax.hlines(places, lower[:, 0], upper[:, 0], color="0.2")
    ax.axvline(0, color="0.4", lw=1)
    ax.set_yticks(places, list(map(plots.text, shown)))
    ax.set_xlabel(plots.text(ylabel))
    return ax


def _ordinal(share: float) -> str:
    """Such as "3rd" or "0.4th"."""
    text = f"{100 * share:.6g}"
    irregular = "." not in text and text not in ("11", "12", "13")
    return text + ({"1": "st", "2": "nd", "3": "rd"}.get(text[-1], "th") if irregular else "th")

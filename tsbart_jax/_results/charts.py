"""Plots that a field draws in a way of its own."""

from typing import Any

import numpy as np

from tsbart_jax._results import plots
from tsbart_jax._types import Axes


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


def _ordinal(share: float) -> str:
    """Such as "3rd" or "0.4th"."""
    text = f"{100 * share:.6g}"
    irregular = "." not in text and text not in ("11", "12", "13")
    return text + ({"1": "st", "2": "nd", "3": "rd"}.get(text[-1], "th") if irregular else "th")

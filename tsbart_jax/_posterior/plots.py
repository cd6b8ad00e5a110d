"""Drawing with Matplotlib, which is optional."""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":")
MOST_BANDS, MOST_BARS = len(PALETTE), 25

Lines = Float[np.ndarray, "line point"]


def optional(module: str, extra: str) -> Any:
    """Import a module that one of the package's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"This needs {package}, from the extra tsbart-jax[{extra}]: run "
            f'pip install ".[{extra}]" in a clone, or pip install {package}.'
        ) from error


def axis(ax: Any) -> Any:
    """The given axis, or a new one."""
    if ax is None:
        ax = optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: Any) -> str:
    """A user's label as literal text: Matplotlib reads $ as maths."""
    return str(label).replace("$", r"\$")


def bands(
    ax: Any, x: np.ndarray, mean: Lines, lower: Lines, upper: Lines, labels: Sequence[Any]
) -> list[tuple[Any, str]]:
    """A few lines with their bands; many as a faint bundle. Gives the legend's entries."""
    if len(mean) > MOST_BANDS:
        band = ax.fill_between(
            x, np.median(lower, 0), np.median(upper, 0), color="0.5", alpha=0.3, lw=0
        )
        lines = bundle(ax, x, mean, PALETTE[0])
        (middle,) = ax.plot(x, np.median(mean, 0), color="black", lw=2)
        return [
            (lines[0], f"{len(mean):,} curves"),
            (middle, "median curve"),
            (band, "median band"),
        ]
    entries = []
    for colour, label, *line in zip(PALETTE, labels, mean, lower, upper, strict=False):
        ax.fill_between(x, line[1], line[2], color=colour, alpha=0.16, lw=0)
        entries.append((ax.plot(x, line[0], color=colour, lw=2, label=text(label))[0], text(label)))
    return entries


def bundle(ax: Any, x: np.ndarray, mean: Lines, colour: str) -> list[Any]:
    """Thin lines, fainter the more there are."""
    return ax.plot(
        x, mean.T, color=colour, lw=0.8, alpha=float(np.clip(3 / len(mean) ** 0.5, 0.05, 0.7))
    )


def horizontal(grid: np.ndarray, name: Any) -> tuple[np.ndarray, str]:
    """Values and a label for the x axis. Matplotlib knows dates, but not durations."""
    if zone := getattr(grid[0], "tzinfo", None):  # drawn as the clocks there read
        local = [np.datetime64(moment.replace(tzinfo=None), "us") for moment in grid]
        return np.array(local), f"{text(name)} ({zone})"
    if grid.dtype.kind != "m":
        return grid, text(name)
    seconds, units = grid / np.timedelta64(1, "s"), {"days": 86400, "hours": 3600, "seconds": 1}
    unit = next((u for u, size in units.items() if np.abs(seconds).max() >= 3 * size), "seconds")
    return seconds / units[unit], f"{text(name)} ({unit})"


def finish(
    ax: Any, entries: list[tuple[Any, str]], xlabel: str, ylabel: Any, title: Any = None
) -> Any:
    """Add the labels and the legend."""
    ax.set(xlabel=xlabel, ylabel=text(ylabel))
    legend = ax.legend(*zip(*entries, strict=True), frameon=False, title=title and text(title))
    for handle in legend.get_lines():
        handle.set(alpha=1, linewidth=2)
    if np.asarray(ax.lines[-1].get_xdata()).dtype.kind == "M":
        dates = optional("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return ax


def bars(ax: Any, names: Sequence[Any], shares: Float[np.ndarray, " column"]) -> Any:
    """The largest shares of the splits, from the top down."""
    ax, order = axis(ax), np.argsort(-shares, kind="stable")[:MOST_BARS][::-1]
    ax.barh(np.arange(len(order)), shares[order], color=PALETTE[0])
    ax.set_yticks(np.arange(len(order)), [text(names[i]) for i in order])
    cut = f" (the top {MOST_BARS} of {len(names)} columns)" if len(names) > MOST_BARS else ""
    ax.set_xlabel(f"share of the splits{cut}")
    return ax

"""Drawing with Matplotlib, which is optional."""

import importlib
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from tsbart_jax._types import Axes, Name

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":")
MOST_BANDS, MOST_BARS = len(PALETTE), 25
LABEL_WIDTH = 56  # characters that fit along the side of a plot

Lines = Float[np.ndarray, "line point"]
Style = dict[str, Any]  # the user's arguments for Matplotlib
Entries = list[tuple[Any, str]]  # of a legend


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


def axis(ax: Axes | None) -> Axes:
    """The given axis, or a new one."""
    if ax is None:
        ax = optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: Name) -> str:
    """A user's label as literal text: Matplotlib reads $ as maths."""
    return str(label).replace("$", r"\$")


def line(ax: Axes, x: np.ndarray, y: np.ndarray, style: Style, **defaults: Any) -> list[Any]:
    """Lines in our style, except where the user's differs."""
    normalised = optional("matplotlib.cbook", "plot").normalize_kwargs
    kind = optional("matplotlib.lines", "plot").Line2D
    return ax.plot(x, y, **normalised(defaults, kind) | normalised(style, kind))


def shade(ax: Axes, curve: Any, x: np.ndarray, lower: Any, upper: Any, alpha: float = 0.16) -> Any:
    """The band of a line, in its colour and with its steps. One point gets a bar."""
    if len(x) == 1:
        curve.set_marker("o" if curve.get_marker() == "None" else curve.get_marker())
        return ax.vlines(x, lower, upper, color=curve.get_color(), alpha=0.6)
    step = curve.get_drawstyle().partition("-")[2] or None
    return ax.fill_between(x, lower, upper, step=step, color=curve.get_color(), alpha=alpha, lw=0)


def next_colour(ax: Axes) -> str:
    """The first that no line on the axis has, so that several results can share one."""
    used = [drawn.get_color() for drawn in ax.lines if isinstance(drawn.get_color(), str)]
    return min(PALETTE, key=used.count)


def bands(
    ax: Axes,
    x: np.ndarray,
    mean: Lines,
    lower: Lines,
    upper: Lines,
    names: Sequence[Any],
    style: Style,
) -> Entries:
    """A few lines with their bands; many as a faint bundle. Gives the legend's entries."""
    if len(mean) > MOST_BANDS:
        lines = bundle(ax, x, mean, next_colour(ax), style)
        steps = {"drawstyle": lines[0].get_drawstyle()}
        (middle,) = line(ax, x, np.median(mean, 0), steps, color="black", lw=2)
        band = shade(ax, middle, x, np.median(lower, 0), np.median(upper, 0))
        name = style.get("label", f"{len(mean):,} curves")
        return [(lines[0], name), (middle, "median curve"), (band, "median band")]
    entries = []
    for name, centre, *ends in zip(names, mean, lower, upper, strict=True):
        (curve,) = line(ax, x, centre, style, color=next_colour(ax), lw=2)
        shade(ax, curve, x, *ends)
        if "label" in style:
            name = style["label"] if len(mean) == 1 else f"{style['label']}: {text(name)}"
        entries.append((curve, name if "label" in style else text(name)))
    return entries


def points(
    ax: Axes, names: list[str], mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, style: Style
) -> Entries:
    """One point with a bar for each category."""
    x = np.arange(len(names))
    (dots,) = line(ax, x, mean, style, color=next_colour(ax), marker="o", linestyle="None")
    ax.vlines(x, lower, upper, color=dots.get_color())
    ax.set_xticks(x, names)
    ax.set_xlim(-0.5, len(names) - 0.5)
    return [(dots, style.get("label", "average, with its interval"))]


def rug(ax: Axes, grid: np.ndarray, data: Any, marked: list[Any]) -> None:
    """Ticks along the foot for the data within the grid, and a line at any marked value."""

    def beside_grid(values: Any) -> np.ndarray:
        like = np.asarray(grid)
        values = np.asarray(values, like.dtype if like.dtype.kind in "MmO" else float)
        return horizontal(np.r_[like, values], "")[0][len(like) :]

    limits = ax.get_xlim()
    if data is not None:
        foot = ax.get_xaxis_transform()
        ax.vlines(beside_grid(data), 0, 0.025, transform=foot, color="0.2", alpha=0.3, lw=0.6)
        ax.set_xlim(limits)
    for x in beside_grid(marked) if marked else ():
        ax.axvline(x, color="0.4", linestyle=":", lw=1)


def bundle(ax: Axes, x: np.ndarray, mean: Lines, colour: str, style: Style) -> list[Any]:
    """Thin lines, fainter the more there are."""
    alpha = float(np.clip(3 / len(mean) ** 0.5, 0.05, 0.7))
    marker = "." if len(x) == 1 else "None"
    style = {key: value for key, value in style.items() if key != "label"}
    return line(ax, x, mean.T, style, color=colour, lw=0.8, alpha=alpha, marker=marker)


def logarithmic(ax: Axes) -> None:
    """A y axis for ratios, with plain numbers."""
    ticker = optional("matplotlib.ticker", "plot")
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high < 1000 * low:  # powers of ten alone would be too few
        few = ticker.LogLocator(subs=(1, 2, 5)) if high > 5 * low else ticker.MaxNLocator(6)
        ax.yaxis.set_major_locator(few)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def horizontal(grid: np.ndarray, name: Name) -> tuple[np.ndarray, str]:
    """Values and a label for the x axis. Matplotlib knows dates, but not durations."""
    if zone := getattr(grid[0], "tzinfo", None):  # drawn as the clocks there read
        local = [np.datetime64(moment.replace(tzinfo=None), "us") for moment in grid]
        return np.array(local), f"{text(name)} ({zone})"
    if grid.dtype.kind != "m":
        return grid, text(name)
    seconds, units = grid / np.timedelta64(1, "s"), {"days": 86400, "hours": 3600, "seconds": 1}
    unit = next((u for u, size in units.items() if np.abs(seconds).max() >= 3 * size), "seconds")
    return seconds / units[unit], f"{text(name)} ({unit})"


def concise_dates(ax: Axes, x: Any) -> None:
    """Short labels for the x axis, if these values are dates."""
    if np.asarray(x).dtype.kind == "M":
        dates = optional("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def finish(ax: Axes, entries: Entries, xlabel: str, ylabel: Any, title: Any = None) -> Any:
    """Add the labels, and a legend that keeps what the axis already showed."""
    lines = [textwrap.fill(part, LABEL_WIDTH) for part in str(ylabel).splitlines()]
    ax.set(xlabel=xlabel, ylabel=text("\n".join(lines)))
    concise_dates(ax, ax.lines[-1].get_xdata())
    ours = [part for handle, _ in entries for part in np.ravel(np.array(handle, object))]
    earlier = [e for e in zip(*ax.get_legend_handles_labels(), strict=True) if e[0] not in ours]
    for handle, name in entries:
        (handle[-1] if isinstance(handle, tuple) else handle).set_label(name)
    handles, names = zip(*earlier, *entries, strict=True)
    title = None if title is None else text(title)
    legend = ax.legend(handles, names, loc="best", frameon=False, title=title)
    for handle in legend.get_lines():
        handle.set(alpha=1, linewidth=max(handle.get_linewidth(), 1))
    _clear_of_data(ax, legend)
    return ax


def _clear_of_data(ax: Axes, legend: Any) -> None:
    """If even its best place covers something, make room for the legend above the data."""
    ax.get_ylim(), ax.get_xlim()  # which settles them
    box = legend.get_window_extent()
    if _covers_data(ax, box):
        legend.set_loc("upper left")
        scale, share = ax.yaxis.get_transform(), min(box.height / ax.bbox.height + 0.03, 0.6)
        low, high = scale.transform(ax.get_ylim())
        top = scale.inverted().transform([low + (high - low) / (1 - share)])[0]
        ax.set_ylim(top=top, auto=None)


def _covers_data(ax: Axes, box: Any) -> bool:
    for drawn in ax.lines:
        path, joined = (
            drawn.get_path().transformed(drawn.get_transform()),
            drawn.get_linestyle() != "None",
        )
        if path.intersects_bbox(box, filled=False) if joined else box.count_contains(path.vertices):
            return True
    areas = (path.transformed(c.get_transform()) for c in ax.collections for path in c.get_paths())
    return any(area.intersects_bbox(box) for area in areas)


def bars(
    ax: Axes | None, names: Sequence[Any], shares: Float[np.ndarray, " column"], style: Style
) -> Any:
    """The largest shares of the splits, from the top down."""
    ax, order = axis(ax), np.argsort(-shares, kind="stable")[:MOST_BARS][::-1]
    style = {"color": PALETTE[0], **style}
    ax.barh(np.arange(len(order)), shares[order], **style)
    ax.set_yticks(np.arange(len(order)), [text(names[i]) for i in order])
    cut = f" (the top {MOST_BARS} of {len(names)} columns)" if len(names) > MOST_BARS else ""
    ax.set_xlabel(f"share of the splits{cut}")
    return ax

"""Where each cell sits in the sampler's arrays: blocks, each a stack of runs of strips.

A layout's shape follows from a few rounded counts alone, so that similar data sets share one
compiled program. Cells that hold nothing have no weight.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, UInt

Numbers = Int[np.ndarray, " item"]

PANEL_OCCUPANCY = 0.75  # a panel must be this full to beat listing its occupied cells
TRIMMED = 2**16  # cells
DEEP = 2**12  # cells, from which a strip may be 32 deep
FEW = 2**15  # below so many cells a layout is chosen for the kernel, and else for any engine
UNCACHED = 2**18  # this many cells come from main memory, which is quicker to read in order


FLOAT32, GOLDEN = 2.0**-22, (5**0.5 - 1) / 2


def round_up(n: int) -> int:
    """The next number with at most four significant bits: 4% more on average."""
    step = 1 << max(int(n).bit_length() - 4, 3)
    return -(-max(int(n), 1) // step) * step


def number_distinct(*keys: np.ndarray) -> tuple[Numbers, Numbers]:
    """Number the distinct tuples of integer keys in sorted order. Also gives one item of each."""
    combined, size = np.zeros(len(keys[0]), np.int64), 1
    for key in keys:
        width = int(key.max(initial=0)) + 1
        if size * width >= 2**62:
            distinct, combined = np.unique(combined, return_inverse=True)
            size = len(distinct)
        combined, size = combined * width + key.astype(np.int64), size * width
    distinct, numbers = np.unique(combined, return_inverse=True)
    example = np.empty(len(distinct), np.int64)
    example[numbers] = np.arange(len(numbers))
    return numbers, example


class Occupied(NamedTuple):
    """The cells that hold data: a profile of covariates and a knot for each."""

    codes: UInt[np.ndarray, "column profile"]
    profile: Numbers
    knot: Numbers


@dataclass(frozen=True)
class Layout:
    """A "panel" has a block per knot. Otherwise each of its "blocks" or "strips" has one knot."""

    kind: str
    shape: tuple[int, int, int]

    def place(self, cells: Occupied) -> tuple[Numbers, np.ndarray, np.ndarray]:
        """The cells' flat positions, the array of codes, and the knot of each block or strip."""
        n_blocks, stack, n_strips = self.shape
        if self.kind == "panel":
            bins = np.zeros((len(cells.codes), stack * n_strips), cells.codes.dtype)
            bins[:, : cells.codes.shape[1]] = cells.codes
            position = cells.knot * stack * n_strips + cells.profile
            return position, bins[:, None], np.arange(n_blocks)[:, None]
        width = stack * n_strips if self.kind == "blocks" else stack
        counts = np.bincount(cells.knot)
        n_units = -(-counts // width)
        padding = n_units * width - counts
        position = np.empty(len(cells.knot), np.int64)
        position[np.argsort(cells.knot, kind="stable")] = np.arange(len(position))
        position += (np.cumsum(padding) - padding)[cells.knot]
        knots = np.zeros(math.prod(self.shape) // width, np.int64)
        knots[: n_units.sum()] = np.repeat(np.arange(len(counts)), n_units)
        if self.kind == "strips":  # the fullest come first, so that the kernel can skip the padding
            order = np.argsort(-np.bincount(position // stack, minlength=n_strips), kind="stable")
            position = position % stack * n_strips + np.argsort(order)[position // stack]
            knots = knots[order]
        codes = cells.codes[:, cells.profile]
        bins = np.stack([self.fill(position, column, codes.dtype) for column in codes])
        return position, bins, knots.reshape(n_blocks, -1)

    def blocks_needed(self, cells: Occupied) -> int:
        """If each has one knot."""
        return int((-(-np.bincount(cells.knot) // (self.shape[1] * self.shape[2]))).sum())

    def trimmed(self, n_needed: int) -> "Layout":
        """Without the blocks that only the worst case needs, if they cost more than compiling."""
        if self.kind != "blocks" or math.prod(self.shape) < TRIMMED:
            return self
        return Layout(self.kind, (min(self.shape[0], round_up(int(n_needed))), *self.shape[1:]))

    def fill(self, position: Numbers, values: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
        """An array of cells, with zero where there is none."""
        array = np.zeros(math.prod(self.shape), dtype)
        array[position] = values
        return array.reshape(self.shape[self.kind == "strips"], -1)


def choose_layout(
    n_cells: int, n_profiles: int, n_knots: int, kind: str | None = None, fullest: int | None = None
) -> Layout:
    """The cheapest layout, or the cheapest of one kind. `fullest` is the most cells at one knot."""
    if kind == "panel" or (kind is None and n_cells >= PANEL_OCCUPANCY * n_profiles * n_knots):
        stack = min(16, 1 << max(int(n_profiles).bit_length() - 6, 0))
        return Layout("panel", (n_knots, stack, round_up(-(-n_profiles // stack))))
    n_cells, most_knots = round_up(n_cells), 1 << (n_knots - 1).bit_length()

    def n_units(width: int) -> int:
        return (n_cells + min(most_knots, n_cells) * (width - 1)) // width

    stacks = 2, 4, 8, 16
    blocks = itertools.product(stacks, (16, 32, 64, 128)) if n_cells < UNCACHED else [(32, 16)]
    layouts = [Layout("strips", (1, stack, round_up(n_units(stack)))) for stack in stacks]
    if DEEP <= n_cells < FEW:
        layouts.append(Layout("strips", (1, 32, round_up(n_units(32)))))
    layouts += [Layout("blocks", (n_units(stack * n), stack, n)) for stack, n in blocks]
    # Cells that are spread evenly, up to chance, need only one block for each knot.
    width = n_cells / n_knots + 3 * math.sqrt(n_cells / n_knots)
    strips = 16 * math.ceil(width / 256)
    stack = math.ceil(width / strips)
    if fullest is not None and fullest <= stack * strips and strips <= 128:
        layouts.append(Layout("blocks", (n_knots, stack, strips)))
    allowed = (layout for layout in layouts if kind in (None, layout.kind))
    if n_cells >= FEW:
        return min(allowed, key=_cost)
    return min(allowed, key=lambda layout: _cost_in_kernel(layout, n_cells, most_knots))


def _cost(layout: Layout) -> float:
    """Short stacks leave more partial sums, and short strips vectorise badly."""
    _, stack, strips = layout.shape
    per_cell = 1 + 20 / stack if layout.kind == "strips" else 0.75 + 6 / stack + 3 / strips
    return math.prod(layout.shape) * per_cell


def _cost_in_kernel(layout: Layout, n_cells: int, n_knots: int) -> float:
    """About what the kernel spends on a tree, in units of what it spends on one cell.

    It skips most of the padding, but every block or strip in use has its products with the basis.
    """
    n_blocks, stack, n_strips = layout.shape
    width, each = (stack, 16) if layout.kind == "strips" else (stack * n_strips, 100)
    n_knots = min(3 * n_knots // 4, n_cells)  # which was rounded up to a power of 2
    n_used = min(n_blocks * stack * n_strips / width, max(n_cells / width + n_knots / 2, n_knots))
    return n_cells + each * n_used + 0.5 * math.prod(layout.shape)

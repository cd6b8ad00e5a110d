"""What a result's table and plot need to know, besides its numbers."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tsbart_jax._checks import as_text
from tsbart_jax._data.columns import Column
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._results.plots import MOST_BANDS
from tsbart_jax._types import VectorLike

MOST_NAMED = 3  # columns in one entry of a legend
MOST_READ = 10**6  # values that are turned into text for the sake of a label


class Timeline(NamedTuple):
    """How a curve over follow-up is drawn."""

    times: Any  # the start, and then the grid, in the user's type
    drawstyle: str  # as in Matplotlib
    first: float | None  # the value at the start; None if it is that of the first period


class Shown(NamedTuple):
    """What is drawn in place of a result's own values."""

    quantity: str
    summary: Float[np.ndarray, "row point 3"]


class Response(NamedTuple):
    """How a curve along a column other than time is drawn."""

    reference: list[Any]  # empty, or the value that is marked
    rug: Any  # values in the data, or None
    apart: bool  # whether the values are categories, which no line joins


@dataclass(frozen=True)
class Labels:
    """The user's own names for a result. Pickled results hold it, so new fields need defaults."""

    target: Any
    quantity: Any
    rows: Any
    backend: str | None
    column: Any = None
    widths: np.ndarray | None = None  # of unequal periods, whose chances are drawn as rates
    change: bool = False  # the values are differences of chances
    reference: float | None = None  # the value that means no effect; 1 makes the axis logarithmic
    rate: str = "hazard rate"  # what is drawn in place of `quantity`, where there are `widths`
    row_names: list[str] | None = None  # for a legend, if `rows` would not do
    ranked: bool = False  # of many curves, the highest are drawn
    timeline: Timeline | None = None
    shown: Shown | None = None
    more_columns: dict[str, Any] | None = None  # of the table, for each point or each value
    response: Response | None = None
    chart: str | None = None  # the name of a way to draw `Effects` other than the usual one

    @property
    def legend(self) -> list[Any]:
        """What each row is called."""
        return self.row_names or list(self.rows)

    def drawn(self, grid: VectorLike | None, *values: np.ndarray) -> tuple[Any, ...]:
        """The axis's label, and the mean, lower and upper values to draw."""
        if self.shown is not None:
            return self.shown.quantity, *np.moveaxis(self.shown.summary, -1, 0)
        if self.widths is None:
            return self.quantity, *values
        rates = values if self.change else [-np.log1p(-p.clip(0, 1 - 1e-12)) for p in values]
        return f"{self.rate} {per_unit(grid, self.target)}", *(r / self.widths for r in rates)


def per_unit(grid: VectorLike | None, target: Any) -> str:
    """The unit of a rate."""
    return "per day" if np.asarray(grid).dtype.kind in "MmO" else f"per unit of {target}"


def name_rows(schema: Schema, table: Table, ignored: Collection[int] = ()) -> list[str] | None:
    """A few rows, by the columns that differ between them. None leaves them their index."""
    if not 1 < table.n_rows <= MOST_BANDS:
        return None
    columns = values_as_text(schema, table, ignored)
    differing = {name: texts for name, texts in columns.items() if len(set(texts)) > 1}
    index = np.arange(table.n_rows) if table.index is None else np.asarray(table.index)
    has_names, many = index.dtype.kind not in "iu", len(differing) > MOST_NAMED
    if not differing or (has_names and len(differing) >= MOST_NAMED):
        return None
    shown = list(differing.items())[: MOST_NAMED - many]
    names = [", ".join(f"{name} = {texts[i]}" for name, texts in shown) for i in range(len(index))]
    if many:
        return [f"row {row}: {name}, \u2026" for row, name in zip(index, names, strict=True)]
    return (
        [f"{row}: {name}" for row, name in zip(index, names, strict=True)] if has_names else names
    )


def name_contrast(schema: Schema, table: Table, reference: Table) -> str:
    """What is set against what, if the same is set in every row."""
    if table.n_rows * len(table.names) > MOST_READ:
        return "against the reference"
    ours, theirs = values_as_text(schema, table), values_as_text(schema, reference)
    changed = [name for name in ours if name in theirs and (ours[name] != theirs[name]).any()]
    if len(changed) == 1:
        sides = np.unique(ours[changed[0]]), np.unique(theirs[changed[0]])
        if len(sides[0]) == len(sides[1]) == 1:
            return f"{changed[0]} = {sides[0][0]} against {sides[1][0]}"
    return "against the reference"


def values_as_text(
    schema: Schema, table: Table, ignored: Collection[int] = ()
) -> dict[str, np.ndarray]:
    """The columns that a curve depends on."""
    match = schema.match(table, target_optional=True)
    unread = [role.position for role in schema.roles.values() if not role.in_curves]
    skipped = {schema.target, *unread, *match.absent, *ignored}
    found, flags = {}, table.boolean_names if match.by_name else set()
    for position, name in enumerate(schema.names):
        if position not in skipped and (name in table.names or not match.by_name):
            column = match.column(position, labels=schema.features[position] is None)
            title = str(name) if schema.named else f"column {name}"
            found[title] = _texts(column.as_categories(), name in flags)
    return found


def _texts(column: Column, boolean: bool) -> np.ndarray:
    levels = list(map(bool, column.levels)) if boolean else column.levels
    texts = np.array([*map(as_text, levels), "missing"], object)
    return texts[np.nan_to_num(column.values, nan=-1).astype(int)]

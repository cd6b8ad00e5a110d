"""Class labels, with their checks."""

from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Int

from tsbart_jax._checks import refuse_rows, some, warn
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column
from tsbart_jax._data.labels import is_number, label
from tsbart_jax._data.table import as_array
from tsbart_jax._types import Name, VectorLike

MOST_NUMBERS, MOST_CLASSES, FEW_ROWS = 20, 100, 10


def learn_classes(y: VectorLike, column: Column) -> np.ndarray:
    """The labels in the type they came in: sorted, or beyond two in their type's own order."""
    if column.units.kind == "category":
        found = [column.levels[int(i)] for i in np.unique(column.values)]
    else:
        found = list(column.units.restore(np.unique(column.numbers("The response"))))
    distinct = {label(level): level for part in hosts.gather(found) for level in part}
    levels = list(distinct.values())
    _check_number(column, levels)
    mixed = len({isinstance(level, str) for level in levels}) > 1
    if column.ranked and len(levels) > 2:
        levels = [level for level in column.levels if label(level) in distinct]
    else:
        levels = [levels[i] for i in sorted_order(levels)]
    classes = np.array(levels, object if mixed else None)
    if column.units.kind != "number":
        return classes
    native: Any = nw.from_native(y, pass_through=True, allow_series=True)
    first = as_array(native.head(1).to_numpy() if hasattr(native, "implementation") else y).flat[0]
    dtype = np.asarray(first).dtype
    return classes.astype(dtype) if dtype.kind in "biu" and (classes % 1 == 0).all() else classes


def sorted_order(levels: list[Any]) -> list[int]:
    """The positions that sort the labels. A mixture of text and numbers is sorted as text."""
    mixed = len({isinstance(level, str) for level in levels}) > 1
    return sorted(range(len(levels)), key=lambda i: str(levels[i]) if mixed else levels[i])


def _check_number(column: Column, levels: list[Any]) -> None:
    what, n = f"response {column.name!r}", len(levels)
    if n < 2:
        raise ValueError(f"The {what} has only one class: {some(levels)}. Check the column.")
    numeric = column.units.kind != "category" or (
        not column.declared and all(map(is_number, levels))
    )
    fractional = numeric and any(is_number(level) and level % 1 for level in levels)
    if n > 2 and (fractional or n > (MOST_NUMBERS if numeric else MOST_CLASSES)):
        raise ValueError(
            f"Unknown label type: the {what} looks continuous, with {n:,} values: {some(levels)}. "
            f"Use TSBARTRegressor or TSBARTCounts. If they are classes, and at most "
            f"{MOST_CLASSES}, make the column categorical."
        )


def class_numbers(column: Column, classes: np.ndarray) -> Int[np.ndarray, " row"]:
    """Each row's place among the classes."""
    found = column.as_categories().positions_in(list(map(label, classes)))
    problem = f"The response {column.name!r} is not one of the classes {some(classes)}"
    refuse_rows(found < 0, problem, "Use the labels that the model was fitted with.")
    return found


def check_sizes(name: Name, classes: np.ndarray, sizes: np.ndarray) -> None:
    """Warn of classes, among three or more, that are too small to learn much of."""
    if (small := sizes < FEW_ROWS).any():
        warn(
            f"The response {name!r} has classes with under {FEW_ROWS} rows: "
            f"{some(classes[small])}. Their probabilities mostly reflect the prior. Merge them "
            "with like classes, or check their spelling."
        )

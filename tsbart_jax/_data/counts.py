"""Counts and their exposures, with their checks."""

from typing import Any

import numpy as np

from tsbart_jax._checks import refuse_rows
from tsbart_jax._data.columns import Column
from tsbart_jax._data.outcomes import NUMBER, read_response
from tsbart_jax._data.table import Table


def read_counts(table: Table, y: Any) -> Column:
    """Whole numbers from 0."""
    column = read_response(table, y)
    what, values = f"The count {column.name!r}", column.values
    refuse_rows(values < 0, f"{what} is negative", "Correct these, or remove the rows.")
    remedy = "Pass counts and not rates, and name their denominator as exposure=."
    refuse_rows(np.abs(values - values.round()) > 1e-6, f"{what} is fractional", remedy)
    return Column(column.name, column.units, values.round())


def read_exposure(column: Column, counts: Column | None = None) -> np.ndarray:
    """In its own units, or in days if it is a duration."""
    what, duration = f"The exposure {column.name!r}", column.units.kind == "duration"
    values = column.complete("The exposure", None if duration else NUMBER) / column.units.day
    refuse_rows(values < 0, f"{what} is negative", "Pass the exposure itself, not its logarithm.")
    if counts is not None:
        problem = f"{what} is zero, beside events in {counts.name!r},"
        refuse_rows((values == 0) & (counts.values > 0), problem, "Correct one or the other.")
    return values

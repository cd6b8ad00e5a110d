"""Rows split by the values of a column, for `by=`."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsbart_jax._checks import some, warn
from tsbart_jax._data.labels import is_number
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table, locate
from tsbart_jax._types import Name


class Strata(NamedTuple):
    """In their natural order, with the missing last."""

    members: list[Int[np.ndarray, " member"]]
    names: np.ndarray
    column: Any
    legend: list[str]


def stratify(schema: Schema, table: Table, by: Name, weight: Float[np.ndarray, " row"]) -> Strata:
    """With no column, there is one stratum."""
    if by is None:
        return Strata([np.flatnonzero(weight)], np.array(["average"]), None, ["average"])
    column = table.column(position := locate(table.names, by, "by"), labels=True)
    match = schema.match(table, target_optional=True)
    if (
        not table.named
        and by == position
        and (in_training := match.present()[position]) != position
    ):
        warn(
            f"by={by} is read as a column of this X, which was column {in_training} in "
            f"training. For training's column {by}, pass all the columns."
        )
    levels, stratum = np.unique(column.values, return_inverse=True)
    names = [None if np.isnan(level) else column.levels[int(level)] for level in levels]
    keys = [(name is None, name if is_number(name) else 0, str(name)) for name in names]
    order = list(range(len(names)))
    order = order if column.ranked else sorted(order, key=keys.__getitem__)
    # Numbers are read as floats, but whole ones are shown as they came.
    names = [int(name) if isinstance(name, float) and name.is_integer() else name for name in names]
    members = {k: np.flatnonzero((stratum == k) & (weight > 0)) for k in order}
    if empty := [names[k] for k in order if not len(members[k])]:
        raise ValueError(
            f"Every sample_weight is zero where {column.name!r} is {some(empty)}, so there is no "
            "average there. Remove those rows."
        )
    shown = bool if column.name in table.boolean_names else lambda name: name
    legend = ["missing" if names[k] is None else str(shown(names[k])) for k in order]
    return Strata(list(members.values()), np.array(names, object)[order], column.name, legend)

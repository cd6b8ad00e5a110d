"""Subjects whose covariates change, with one row for each spell."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsbart_jax._checks import some
from tsbart_jax._data.features import Weights
from tsbart_jax._data.layout import FLOAT32
from tsbart_jax._data.table import Table
from tsbart_jax._data.text import check_spellings
from tsbart_jax._outcomes.survival.follow_up import FollowUp, Times
from tsbart_jax._types import VectorLike

SAME_WEIGHT = "A weight is for a subject: give all their spells the same."


class Subjects(NamedTuple):
    """Numbered in order of first appearance."""

    number: Int[np.ndarray, " row"]
    labels: list[Any]

    def order(self, entry: Times, rows: np.ndarray | None = None) -> np.ndarray:
        """The rows by subject, and then by entry."""
        rows = np.arange(len(entry)) if rows is None else rows
        return rows[np.lexsort((entry[rows], self.number[rows]))]

    def weights(self, weight: Weights) -> Float[np.ndarray, " subject"]:
        """Each subject's, which all their spells must have."""
        by_subject = weight[np.unique(self.number, return_index=True)[1]]
        changes = np.flatnonzero(weight != by_subject[self.number])
        self.refuse(changes, "sample_weight changes", SAME_WEIGHT)
        return by_subject

    def refuse(self, rows: np.ndarray, problem: str, remedy: str) -> None:
        """Raise if there are any such rows, naming their subjects."""
        if len(rows):
            names = [self.labels[i] for i in np.unique(self.number[rows])]
            raise ValueError(
                f"{problem} for the subject {some(names)}, in rows {some(rows)} (from 0). {remedy}"
            )


def read_subjects(table: Table, subject: VectorLike | None, entry: VectorLike | None) -> Subjects:
    """Whose spell each row is."""
    if entry is None:
        raise ValueError("subject= needs entry=, the time at which each spell starts. Pass both.")
    column = table.vector(subject, "subject", labels=True)
    column.refuse_missing("The subject")
    check_spellings(f"The subject {column.name!r}", column)
    levels, first, number = np.unique(column.values, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return Subjects(np.argsort(order)[number], [column.levels[int(i)] for i in levels[order]])


def check_spells(
    subjects: Subjects, follow_up: FollowUp, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order, and whether each but the first goes straight on, with no event before."""
    assert follow_up.entry is not None
    order = subjects.order(
        follow_up.entry, rows[np.argsort(follow_up.time.values[rows], kind="stable")]
    )
    before, after = order[:-1], order[1:]
    same, end = subjects.number[before] == subjects.number[after], follow_up.time.values[before]
    gap = follow_up.entry[after] - end
    slack = FLOAT32 * np.abs(end) * (follow_up.time.units.kind == "number")
    remedy = "Each spell must start where the last one ended, or later: correct entry."
    subjects.refuse(after[same & (gap < -slack)], "Spells overlap", remedy)
    return order, same & (gap <= slack) & ~follow_up.event[before]


def join_spells(
    table: Table, subjects: Subjects, follow_up: FollowUp, weight: Weights
) -> tuple[np.ndarray, FollowUp, np.ndarray]:
    """Join neighbours with equal covariates, so that a needless cut changes nothing.

    Gives the first row of each joined spell, their follow-up, and their subjects in order.
    """
    order, joins = check_spells(subjects, follow_up, np.flatnonzero(weight))
    same = np.diff(subjects.number[order]) == 0

    subjects.refuse(
        order[1:][same & (np.diff(weight[order]) != 0)], "sample_weight changes", SAME_WEIGHT
    )
    for position in range(len(table.names)):
        values = table.column(position).values[order]
        joins &= (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    first, last = order[np.r_[True, ~joins]], order[np.r_[~joins, True]]
    joined = follow_up.take(last)._replace(entry=follow_up.take(first).entry)
    return first, joined, np.unique(subjects.number[first], return_inverse=True)[1]


def causes_outlasted(whose: np.ndarray, follow_up: FollowUp) -> set[int]:
    """The causes, counted from 1, after which someone has a later spell.

    There are none unless these are people's spells, which do not overlap.
    """
    if follow_up.entry is None:
        return set()
    order = np.lexsort((follow_up.entry, whose))
    same, end = np.diff(whose[order]) == 0, follow_up.time.values[order[:-1]]
    overlap = follow_up.entry[order[1:]] < end - FLOAT32 * np.abs(end)
    if (same & overlap).any():
        return set()
    return set(follow_up.cause[order[:-1]][same].tolist()) - {0}

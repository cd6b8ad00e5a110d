"""The column that says whose row each is, for the random effects."""

from dataclasses import dataclass

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import refuse_rows, some, warn
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column
from tsbart_jax._data.labels import label, spelling_key
from tsbart_jax._data.roles import Role
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.text import check_spellings
from tsbart_jax._stored import stored

SINGLE, ENOUGH_REPEATED = 0.85, 100  # a share of the groups that have one row; the other groups


@stored("groups", "position labels")
@dataclass(frozen=True)
class Groups(Role):
    """Numbered from 1. A missing or new group is 0."""

    title, optional, clusters = "groups", True, True
    position: int
    labels: np.ndarray

    @staticmethod
    def learn(position: int, column: Column) -> "Groups":
        """From a column read as labels."""
        hosts.require_one("groups", "Fit on one host's devices.")
        what = f"The groups column {column.name!r}"
        remedy = "Every training row needs a group: give these their own, or remove them."
        refuse_rows(np.isnan(column.values), f"{what} is missing", remedy)
        labels = np.unique(np.array(column.labels)[np.unique(column.values).astype(np.int64)])
        if len(labels) < 2:
            raise ValueError(f"{what} has only one group. Leave groups out.")
        check_spellings(what, column)
        return Groups(position, labels)

    def encode(self, column: Column) -> np.ndarray:
        """Each row's number, with a warning for new groups that look like known ones."""
        known = self.labels.tolist()
        number = column.positions_in(known) + 1
        new = np.unique(column.values[(number == 0) & ~np.isnan(column.values)]).astype(int)
        by_key = {spelling_key(text): text for text in known} if len(new) else {}
        pairs = ((text := label(column.levels[i]), by_key.get(spelling_key(text))) for i in new)
        if respelt := [pair for pair in pairs if pair[1] is not None]:
            warn(
                f"The groups column {column.name!r} has new groups that look like training ones "
                f"in another spelling: {some(respelt)}. They are taken as new, and get the "
                "average over groups. If they are the same, spell them as in training."
            )
        return number.astype(np.min_scalar_type(len(known)))

    def without_data(self) -> "Groups":
        """No group is known."""
        return Groups(self.position, np.array([], str))

    def check_stored(self) -> None:
        """The labels are distinct and sorted."""
        in_order = np.array_equal(self.labels, np.unique(self.labels))
        invariants.require(in_order, "the groups' labels are not in order")


def check_replication(name: object, group: np.ndarray, observations: np.ndarray) -> None:
    """Warn if hardly any group has two. Each row counts for so many `observations`."""
    sizes = np.bincount(group, observations)[1:]
    n_single = int((sizes < 1.5).sum())
    if n_single >= SINGLE * len(sizes) and len(sizes) - n_single < ENOUGH_REPEATED:
        warn(
            f"Of the {len(sizes):,} groups in {name!r}, {n_single:,} have only one row, so the "
            "spread between groups cannot be told from noise: group_scale and each group's own "
            "curve mostly reflect the prior. Leave groups out, or name a column that rows share."
        )


def groupings(schema: Schema) -> dict[str, Groups]:
    """Each column of groups, by the name of its mark, which is also that of its term."""
    return {mark: role for mark, role in schema.roles.items() if isinstance(role, Groups)}

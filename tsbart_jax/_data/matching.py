"""Finding the training columns in a new table: by name if both have names, else by position."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tsbart_jax._checks import nearest, some, warn
from tsbart_jax._data.columns import Column
from tsbart_jax._data.labels import spelling_key
from tsbart_jax._data.table import Table


@dataclass(frozen=True)
class Match:
    """Positions are the training table's."""

    table: Table
    names: list[Any]  # in training
    by_name: bool
    optional: dict[int, str]  # the roles of columns that it may lack; a short array lacks the first

    @cached_property
    def absent(self) -> list[int]:
        """The optional columns that it lacks."""
        if self.by_name:
            return [i for i in self.optional if self.names[i] not in self.table.names]
        absent = list(self.optional)[: max(len(self.names) - len(self.table.names), 0)]
        if len(self.table.names) + len(absent) != len(self.names):
            raise ValueError(
                f"X has {len(self.table.names)} features, but tsBART is expecting "
                f"{len(self.names)} features as input. Pass the columns {some(self.names, 12)}, "
                "in that order."
            )
        return absent

    def column(self, position: int, labels: bool = False) -> Column:
        """Under its training name."""
        name, table = self.names[position], self.table
        if not self.by_name:
            return table.column(position - sum(i < position for i in self.absent), name, labels)
        if name not in table.names:
            raise ValueError(
                f"X lacks the column {name!r}, which the model was fitted with. Add or rename "
                f"it. {nearest(name, self._unknown or table.names)}"
            )
        return table.column(table.names.index(name), labels=labels)

    def present(self, absent: Collection[int] | None = None) -> list[int]:
        """What the columns of an array are, if it lacks these, or those that it is taken to."""
        return [i for i in range(len(self.names)) if i not in (absent or self.absent)]

    def check(self, unread: dict[int, str]) -> None:
        """Warn if it may not lack what it is taken to. Its caller has no use for the `unread`."""
        if self.by_name:
            for position in set(self.absent) - set(unread):
                self._check_spelling(position)
            return
        roles = dict(sorted((self.optional | unread).items()))

        def reading(absent: Collection[int]) -> list[int | None]:
            return [None if i in unread else i for i in self.present(absent)]

        def text(absent: Collection[int]) -> str:
            return " and ".join(f"the {roles[i]} (column {self.names[i]!r})" for i in absent)

        rivals = itertools.combinations(roles, len(self.absent))
        if others := [text(rival) for rival in rivals if reading(rival) != reading(self.absent)]:
            warn(
                f"X has {len(self.table.names)} of the {len(self.names)} training columns, and no "
                f"names to say which. It is read as lacking {text(self.absent)}. If it lacks "
                f"{', or '.join(others)} instead, its columns are misread. Pass all the columns, "
                "with NaN as the group if you want the average over groups. Or use data frames."
            )

    @property
    def _unknown(self) -> list[Any]:
        return [name for name in self.table.names if name not in self.names]

    def _check_spelling(self, position: int) -> None:
        name = self.names[position]
        if alike := [
            new for new in self._unknown if spelling_key(str(new)) == spelling_key(str(name))
        ]:
            warn(
                f"X lacks the {self.optional[position]} column {name!r}, but has {alike[0]!r}, "
                "which is ignored. If that is the same column, rename it."
            )

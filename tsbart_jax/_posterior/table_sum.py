"""A sum of functions of one column each, which is the same all along the target."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsbart_jax._data.roles import Design
from tsbart_jax._posterior.surface import Coefficients, Varying

COLUMNS_AT_ONCE = 32


class ColumnDraws(NamedTuple):
    """One column's functions, and the draws of their coefficients."""

    table: Float[np.ndarray, "code function"]
    coefficients: Float[np.ndarray, "function draw"]


@dataclass(frozen=True)
class TableSum(Varying):
    """Its one basis function is the constant."""

    columns: dict[int, ColumnDraws]  # by their rows of the codes

    @staticmethod
    def of(tables: list[np.ndarray], draws: Float[np.ndarray, "function draw"]) -> "TableSum":
        """The draws list the columns' coefficients in turn."""
        ends = np.cumsum([table.shape[1] for table in tables])
        columns = map(ColumnDraws, (t.astype(float) for t in tables), np.split(draws, ends[:-1]))
        return TableSum(lambda position: np.ones((len(position), 1)), 1, dict(enumerate(columns)))

    def fill(self, design: Design, out: Coefficients) -> None:
        """One matrix product for every few columns."""
        out[:], listed = 0, list(self.columns.items())
        for start in range(0, len(listed), COLUMNS_AT_ONCE):
            some = listed[start : start + COLUMNS_AT_ONCE]
            functions = np.concatenate([each.table[design.codes[i]] for i, each in some], axis=1)
            out[:, 0] += functions @ np.concatenate([each.coefficients for _, each in some])

    def mean(self, design: Design, n_draws: int) -> Float[np.ndarray, "row rank"]:
        """The coefficients are averaged first."""
        total = np.zeros(design.n_rows)
        for column, (table, coefficients) in self.columns.items():
            total += (table @ coefficients.mean(1))[design.codes[column]]
        return total[:, None]

    def split(self, column: int) -> tuple[Varying | None, Varying | None]:
        """The other columns, and that one."""
        others = dict(self.columns)
        if (own := others.pop(column, None)) is None:
            return self, None
        return replace(self, columns=others), replace(self, columns={column: own})

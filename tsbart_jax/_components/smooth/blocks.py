"""The columns' functions as the sampler's arrays, in blocks that are each drawn at once.

A usual table is one block. A wide one has many of a fixed size, so its cost is linear in its width.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt

from tsbart_jax._components.smooth.basis import MOST_LEVELS, ColumnBasis
from tsbart_jax._engines.tables import N_CODES, Tables

ONE_BLOCK = 192  # the most functions that are drawn together; more go in blocks of MOST_LEVELS


class Block(NamedTuple):
    """Some whole columns. A *part* is one column's line or its bend, and has one prior sd.

    Functions and parts are padded, and the padding is in no part and has no function.
    """

    tables: Tables
    members: Bool[Any, "*block part function"]
    is_bend: Bool[Any, "*block part"]


class Packing(NamedTuple):
    """Where the columns go."""

    bases: list[ColumnBasis]
    blocks: list[list[int]]  # the columns of each
    n_functions: int  # in a block, padded so that similar tables share a compiled program

    @staticmethod
    def of(bases: list[ColumnBasis]) -> "Packing":
        """In the order of the columns."""
        room = ONE_BLOCK if sum(basis.rank for basis in bases) <= ONE_BLOCK else MOST_LEVELS
        blocks: list[list[int]] = [[]]
        sizes = [0]
        for column, basis in enumerate(bases):
            if sizes[-1] + basis.rank > room:
                blocks.append([])
                sizes.append(0)
            blocks[-1].append(column)
            sizes[-1] += basis.rank
        return Packing(bases, blocks, _padded(max(sizes), 16))

    @property
    def n_columns(self) -> int:
        """In a block, with padding."""
        return max(map(len, self.blocks))

    @property
    def in_use(self) -> Bool[np.ndarray, "block function"]:
        """Which places hold a function."""
        sizes = [sum(self.bases[column].rank for column in block) for block in self.blocks]
        return np.arange(self.n_functions) < np.array(sizes)[:, None]

    def arrays(
        self, codes: UInt[np.ndarray, "column *cell"], moving: np.ndarray | None = None
    ) -> Block:
        """All the blocks, stacked. Only the `moving` columns are given their functions."""
        moving = np.ones(len(self.bases), bool) if moving is None else moving
        blocks = [self._block(columns, codes, moving) for columns in self.blocks]
        return jax.tree.map(lambda *arrays: np.stack(arrays), *blocks)

    def _block(self, columns: list[int], codes: np.ndarray, moving: np.ndarray) -> Block:
        n_parts = _padded(min(2 * self.n_columns, self.n_functions), 8)
        tables = Tables(
            np.zeros((self.n_columns, *codes.shape[1:]), np.uint8),
            np.zeros(self.n_functions, np.int32),
            np.zeros((self.n_functions, N_CODES), np.float32),
        )
        members, is_bend = np.zeros((n_parts, self.n_functions), bool), np.zeros(n_parts, bool)
        first, part = 0, 0
        for place, column in enumerate(columns):
            basis = self.bases[column]
            table, tables.codes[place] = _in_bytes(basis.table, codes[column])
            functions = np.arange(first, first + basis.rank)
            tables.column[functions] = place
            tables.values[functions, : len(table)] = moving[column] * table.T
            members[part + basis.is_bend, functions] = moving[column]
            is_bend[part + basis.is_bend] = basis.is_bend
            first, part = first + basis.rank, part + 1 + basis.is_bend[-1]
        return Block(tables, members, is_bend)


def host_grams(
    blocks: Block, weight: Float[np.ndarray, " cell"]
) -> Float[np.ndarray, "block function function"]:
    """The Gram matrices of weights that never change, for cells in one row."""
    grams = []
    for codes, column, values in zip(*blocks.tables, strict=True):
        functions = np.take_along_axis(values, codes[column, 0], 1).astype(float)
        grams.append(functions * weight @ functions.T)
    return np.array(grams, np.float32)


def _in_bytes(table: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same functions with codes of one byte. Levels that have no dummy share a code."""
    if len(table) <= N_CODES:
        return table, codes
    distinct, new_code = np.unique(table, axis=0, return_inverse=True)
    return distinct, new_code.ravel()[codes]


def _padded(n: int, step: int) -> int:
    return -(-n // step) * step

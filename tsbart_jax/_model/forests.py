"""Kept forests, with their free slots squeezed out."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt

from tsbart_jax._model.trees import MAX_DEPTH, MAX_LEAVES, Trees


class Forests(NamedTuple):
    """Leaves are listed draw by draw, tree by tree. Each carries the rule of its slot."""

    n_leaves: UInt[np.ndarray, "draw tree"]
    leaf: Int[np.ndarray, " leaf"]
    rule: Int[np.ndarray, "leaf 3"]  # column, low, high
    coefficients: Float[np.ndarray, "leaf rank"]

    @staticmethod
    def pack(trees: Trees, leaves: np.ndarray) -> "Forests":
        """From (draw, tree, slot) arrays."""
        used = np.asarray(trees.leaf) > 0
        places = np.flatnonzero(used)  # taking by place is several times as fast as by a mask
        leaf, *rule = (np.take(field, places) for field in jax.tree.leaves(trees))
        coefficients = leaves.reshape(used.size, -1).take(places, 0)
        return Forests(used.sum(-1, dtype=np.uint8), leaf, np.stack(rule, 1), coefficients)

    def between(self, start: int, stop: int) -> "Forests":
        """A view of some draws."""
        first, last = (int(self.n_leaves[:end].sum(dtype=np.int64)) for end in (start, stop))
        return Forests(self.n_leaves[start:stop], *(array[first:last] for array in self[1:]))

    def taken(self, numbers: Int[np.ndarray, " taken"]) -> "Forests":
        """A copy of the draws that have these rising numbers."""
        n_leaves = self.n_leaves.sum(1, dtype=np.int64)
        kept = np.repeat(np.isin(np.arange(len(n_leaves)), numbers), n_leaves)
        return Forests(self.n_leaves[numbers], *(array[kept] for array in self[1:]))

    @property
    def split_columns(self) -> Int[np.ndarray, " split"]:
        """The column of every rule. A leaf whose number is a power of 2 has the slot with none."""
        return self.rule[self.leaf & (self.leaf - 1) > 0, 0]

    def check_shapes(self, rank: int) -> None:
        """That the arrays list the same leaves."""
        n = int(self.n_leaves.sum(dtype=np.int64))
        if (self.n_leaves.ndim, *(a.shape for a in self[1:])) != (2, (n,), (n, 3), (n, rank)):
            raise ValueError("the arrays of a forest list different leaves")
        if any(array.dtype.kind not in "iu" for array in self[:3]):
            raise ValueError("a forest's trees are not whole numbers")

    def check_trees(self, n_codes: Int[np.ndarray, " column"]) -> None:
        """That the leaves of each tree fit together, and that its rules are on known codes."""
        counts, leaf = self.n_leaves.ravel().astype(np.int64), self.leaf.astype(np.int64)
        if not ((counts > 0) & (counts <= MAX_LEAVES)).all() or not (leaf > 0).all():
            raise ValueError("a tree has no leaf, too many, or one with no number")
        if not ((self.rule[:, 0] >= 0) & (self.rule[:, 0] < len(n_codes))).all():
            raise ValueError("a rule is on a column that does not exist")
        column, low, high = self.rule[leaf & (leaf - 1) > 0].T
        if not ((low >= 0) & (low <= high) & (high <= n_codes[column])).all():
            raise ValueError("a rule is on codes that do not exist")
        # A leaf at depth d takes 2^-d of the unit interval, and a tree's leaves tile it exactly.
        # The first slot has the leftmost.
        width = 1 << MAX_DEPTH + 1 - np.frexp(leaf)[1].astype(np.int64)
        starts = (np.repeat(np.arange(len(counts)), counts) - 1 << MAX_DEPTH) + leaf * width
        order = np.argsort(starts, kind="stable")
        tiled = np.array_equal(
            np.r_[starts[order], len(counts) << MAX_DEPTH], np.r_[0, width[order].cumsum()]
        )
        if not tiled or (starts[counts.cumsum() - counts] % (1 << MAX_DEPTH)).any():
            raise ValueError("the leaves of a tree do not fit together")

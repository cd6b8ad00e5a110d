"""Kept forests, with their free slots squeezed out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt

from tsbart_jax._model.trees import Trees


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
        fields = trees.rule.column, trees.rule.low, trees.rule.high
        rule = np.stack([np.asarray(field)[used] for field in fields], axis=1)
        leaf = np.asarray(trees.leaf)[used]
        return Forests(used.sum(-1, dtype=np.uint8), leaf, rule, leaves[used])

    def between(self, start: int, stop: int) -> "Forests":
        """A view of some draws."""
        first, last = (int(self.n_leaves[:end].sum(dtype=np.int64)) for end in (start, stop))
        return Forests(self.n_leaves[start:stop], *(array[first:last] for array in self[1:]))

    @property
    def split_columns(self) -> Int[np.ndarray, " split"]:
        """The column of every rule. A leaf whose number is a power of 2 has the slot with none."""
        return self.rule[self.leaf & (self.leaf - 1) > 0, 0]

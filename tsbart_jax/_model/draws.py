"""Kept forests, with their free slots squeezed out."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int, UInt

from tsbart_jax._model.trees import Trees


@dataclass(frozen=True)
class Draws:
    """Leaves are listed draw by draw, tree by tree. Each carries the rule of its slot."""

    n_leaves: UInt[np.ndarray, "draw tree"]
    leaf: Int[np.ndarray, " leaf"]
    rule: Int[np.ndarray, "leaf 3"]  # column, low, high
    coefficients: Float[np.ndarray, "leaf rank"]
    trace: dict[str, np.ndarray]  # each with the draws on its first axis

    @staticmethod
    def pack(trees: Trees, leaves: np.ndarray, trace: dict[str, np.ndarray]) -> "Draws":
        """From (draw, tree, slot) arrays."""
        used = np.asarray(trees.leaf) > 0
        fields = trees.rule.column, trees.rule.low, trees.rule.high
        rule = np.stack([np.asarray(field)[used] for field in fields], axis=1)
        leaf = np.asarray(trees.leaf)[used]
        return Draws(used.sum(-1, dtype=np.uint8), leaf, rule, leaves[used], trace)

    @staticmethod
    def join(parts: Sequence["Draws"]) -> "Draws":
        """One after another."""
        if len(parts) == 1:
            return parts[0]
        arrays = [np.concatenate(field) for field in zip(*(p._arrays for p in parts), strict=True)]
        trace = {name: np.concatenate([p.trace[name] for p in parts]) for name in parts[0].trace}
        return Draws(arrays[0], arrays[1], arrays[2], arrays[3], trace)

    def __len__(self) -> int:
        return len(self.n_leaves)

    def between(self, start: int, stop: int) -> "Draws":
        """A view of some draws."""
        first, last = (int(self.n_leaves[:end].sum(dtype=np.int64)) for end in (start, stop))
        leaf, rule, coefficients = (array[first:last] for array in self._arrays[1:])
        trace = {name: values[start:stop] for name, values in self.trace.items()}
        return Draws(self.n_leaves[start:stop], leaf, rule, coefficients, trace)

    @property
    def memory(self) -> int:
        """The bytes held in memory, as opposed to on disk."""
        return sum(array.nbytes for array in self._arrays if not isinstance(array, np.memmap))

    def spilled(self) -> "Draws":
        """The same draws, backed by a temporary file that goes when they do."""
        arrays: list[np.ndarray] = []
        for array in self._arrays:
            with tempfile.TemporaryFile() as file:
                array.tofile(file)
                arrays.append(np.memmap(file, array.dtype, "r", shape=array.shape))
        return Draws(arrays[0], arrays[1], arrays[2], arrays[3], self.trace)

    def in_memory(self) -> "Draws":
        """The inverse of `spilled`."""
        arrays = [np.array(a) if isinstance(a, np.memmap) else a for a in self._arrays]
        return Draws(arrays[0], arrays[1], arrays[2], arrays[3], self.trace)

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.n_leaves, self.leaf, self.rule, self.coefficients

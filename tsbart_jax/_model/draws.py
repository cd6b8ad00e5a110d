"""One chain's kept draws, as named arrays."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._stored import stored

Arrays = dict[str, np.ndarray]


@stored("draws", "trace terms")
@dataclass(frozen=True)
class Draws:
    """Later draws go on the end of every array's first axis."""

    trace: Arrays  # one item per draw
    terms: dict[str, Arrays]  # whatever each term keeps

    @staticmethod
    def join(parts: Sequence["Draws"]) -> "Draws":
        """One after another."""
        if len(parts) == 1:
            return parts[0]
        contents = [(part.trace, part.terms) for part in parts]
        return Draws(*jax.tree.map(lambda *arrays: np.concatenate(arrays), *contents))

    def __len__(self) -> int:
        return len(self.trace["log_likelihood"])

    @property
    def memory(self) -> int:
        """The bytes held in memory, as opposed to on disk."""
        return sum(a.nbytes for a in jax.tree.leaves(self.terms) if not isinstance(a, np.memmap))

    def spilled(self) -> "Draws":
        """The same draws, backed by temporary files that go when they do."""

        def spill(array: np.ndarray) -> np.ndarray:
            with tempfile.TemporaryFile() as file:
                array.tofile(file)
                return np.memmap(file, array.dtype, "r", shape=array.shape) if array.size else array

        return self._with(spill)

    def in_memory(self) -> "Draws":
        """The inverse of `spilled`."""
        return self._with(lambda array: np.array(array) if isinstance(array, np.memmap) else array)

    def _with(self, function: Callable[[np.ndarray], np.ndarray]) -> "Draws":
        return Draws(self.trace, jax.tree.map(function, self.terms))

    def check_stored(self) -> None:
        """Draws are finite, and every trace has one item for each draw."""
        for term, arrays in self.terms.items():
            invariants.finite(**{f"{term}'s {name}": array for name, array in arrays.items()})
        for name, values in self.trace.items():
            invariants.require(len(values) == len(self), f"{name} has another number of draws")
            if name != "log_likelihood" and not name.endswith("acceptance"):
                invariants.finite(**{name: values})

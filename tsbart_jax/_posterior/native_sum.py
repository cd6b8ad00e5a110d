"""A forest's coefficients from the C++ kernel, in float32. Its twin is `regions.RegionSum`."""

import ctypes
from dataclasses import dataclass

import numpy as np

from tsbart_jax._data.roles import Design
from tsbart_jax._model.forests import Forests
from tsbart_jax._native import Kernel
from tsbart_jax._posterior.regions import RegionSum
from tsbart_jax._posterior.surface import Coefficients, Varying

DTYPES = np.uint8, np.int32, np.int32, np.float32  # of the fields of Forests


@dataclass(frozen=True)
class NativeSum(Varying):
    """The kernel checks the trees. Their arrays' shapes and types are checked here."""

    chains: list[Forests]
    kernel: Kernel

    @staticmethod
    def of(term: RegionSum, kernel: Kernel) -> "NativeSum":
        """The kernel's stand-in for a forest's sum, with the same draws."""
        chains = [Forests(*map(np.ascontiguousarray, chain, DTYPES)) for chain in term.chains]
        for chain in chains:
            chain.check_shapes(term.rank)
        return NativeSum(term.basis, term.rank, chains, kernel)

    def fill(self, design: Design, out: Coefficients) -> None:
        """A chain at a time."""
        codes, start = np.ascontiguousarray(design.codes), 0
        n_draws = sum(len(chain.n_leaves) for chain in self.chains)
        assert out.shape == (codes.shape[1], self.rank, n_draws)
        assert (out.dtype, out.strides[2]) == (np.float64, 8)
        bins = _words(codes.ctypes.data, codes.itemsize, *codes.shape)
        strides = [ctypes.c_int64(stride // 8) for stride in out.strides[:2]]
        for chain in self.chains:
            sizes = *chain.n_leaves.shape, len(chain.leaf), self.rank
            forests = _words(*sizes, *(array.ctypes.data for array in chain))
            first = ctypes.c_void_p(out.ctypes.data + 8 * start)
            if not self.kernel.library.tsbart_predict(forests, bins, first, *strides):
                raise ValueError("The model's trees are damaged. Load it again, or fit again.")
            start += len(chain.n_leaves)


def _words(*values: int) -> ctypes.Array:
    """A C structure whose members are all 64 bits wide."""
    return (ctypes.c_uint64 * len(values))(*values)

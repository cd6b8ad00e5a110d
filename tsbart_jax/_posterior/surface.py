"""The fitted function alpha(t) + eta f(t, x) under every draw, a few rows at a time.

This runs on the host in float64, so it needs no compilation and does not vary with JAX's version.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from tsbart_jax._data.schema import Codes, Points
from tsbart_jax._model.baseline import Baseline
from tsbart_jax._model.basis import Basis
from tsbart_jax._posterior.regions import Regions
from tsbart_jax._running.memory import require_memory

Coefficients = Float[np.ndarray, "row rank draw"]
CurveDraws = Float[np.ndarray, "row point draw"]

BLOCK_BYTES, PIECE_BYTES, MOST_ROWS = 2**26, 2**21, 1024


@dataclass(frozen=True)
class Surface:
    """Values are on the standardised or the probit scale, with the draws on the last axis."""

    regions: list[Regions]
    basis: Basis
    baseline: Baseline
    n_threads: int = 1

    @property
    def n_draws(self) -> int:
        """Of all chains together."""
        return sum(part.n_draws for part in self.regions)

    def coefficients(self, codes: Codes, column: int = -1, involved: bool = False) -> Coefficients:
        """From the regions that do, or do not, involve a column. By default, from all."""
        result, start = np.empty((codes.shape[1], self.basis.rank, self.n_draws)), 0
        for part in self.regions:
            chosen = slice(None) if column < 0 else part.involving(column) == involved
            result[..., start : start + part.n_draws] = part.evaluate(codes, chosen)
            start += part.n_draws
        return result

    def along(self, position: Points) -> Callable[[Coefficients], CurveDraws]:
        """A function from coefficients to curves at these positions."""
        phi, alpha = self.basis(position), self.baseline(position)[:, None]

        def curves(coefficients: Coefficients) -> CurveDraws:
            values = phi @ coefficients
            values += alpha
            return values

        return curves

    def at(self, position: Points) -> Callable[[Coefficients, slice], np.ndarray]:
        """A function from some rows' coefficients to their values, each at its own position."""
        phi, alpha = self.basis(position)[:, None], self.baseline(position)[:, None]
        return lambda coefficients, rows: (phi[rows] @ coefficients)[:, 0] + alpha[rows]

    def mean(self, codes: Codes, position: Points) -> Points:
        """The posterior mean of each row, which is linear in the coefficients."""
        result, value_of = np.empty(len(position)), self.at(position)

        def fill(rows: slice) -> None:
            total = sum(part.evaluate(codes[:, rows], summed=True) for part in self.regions)
            result[rows] = value_of(np.asarray(total) / self.n_draws, rows)[:, 0]

        self.each_block(len(position), fill)
        return result

    def collect(
        self,
        codes: Codes,
        summarise: Callable[[Coefficients, slice], np.ndarray],
        shape: tuple[int, ...],
        width: int = 1,
    ) -> np.ndarray:
        """An array of `shape` for each row, from a function that works on `width` points a row."""
        n_rows = codes.shape[1]
        needs = 8.0 * n_rows * np.prod(shape, dtype=float), 32.0 * width * self.n_draws
        require_memory({"the number of rows or grid points in one call": sum(needs)})
        result = np.empty((n_rows, *shape))

        def fill(rows: slice) -> None:
            coefficients = self.coefficients(codes[:, rows])
            for piece in self.pieces(len(coefficients), width):
                own = slice(rows.start + piece.start, rows.start + piece.stop)
                result[own] = summarise(coefficients[piece], own)

        self.each_block(n_rows, fill)
        return result

    def pieces(self, n_rows: int, width: int) -> list[slice]:
        """Runs of rows whose curves stay in the processor's cache."""
        return _runs(n_rows, PIECE_BYTES // (8 * width * self.n_draws))

    def each_block(self, n_rows: int, function: Callable[[slice], None]) -> None:
        """Call a function on blocks of rows whose coefficients take bounded memory."""
        size = min(BLOCK_BYTES // (8 * self.basis.rank * self.n_draws), MOST_ROWS)
        blocks = _runs(n_rows, min(size, max(-(-n_rows // self.n_threads), 64)))
        if len(blocks) == 1:
            return function(blocks[0])
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(self.n_threads) as pool:
            list(pool.map(function, blocks))


def _runs(n: int, size: int) -> list[slice]:
    return [slice(start, min(start + max(size, 1), n)) for start in range(0, n, max(size, 1))]

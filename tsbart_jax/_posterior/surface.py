"""The sum of the terms under every draw, a few rows at a time.

On the host it needs no compilation and does not vary with JAX's version. Unless it is large, it
runs there, and in float64.
"""

import abc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tsbart_jax._data.roles import Design
from tsbart_jax._data.target import Points
from tsbart_jax._memory import require_memory
from tsbart_jax._threads import serial_blas

Coefficients = Float[np.ndarray, "row rank draw"]
CurveDraws = Float[np.ndarray, "row point draw"]
AtPoints = Callable[[Coefficients], CurveDraws]  # gives rows' curves at some fixed points
AtRows = Callable[[Coefficients, slice], np.ndarray]  # gives these rows' values, each at its point
Functions = Callable[[Points], Float[np.ndarray, "point rank"]]

LARGE = 2**21  # rows times draws, from which an accelerator is worth its compilation
BLOCK_BYTES, PIECE_BYTES, MOST_ROWS = 2**27, 2**21, 1024
WORD = 64  # rows, which the kernel routes at once


class Common(NamedTuple):
    """A term that is the same curve for every row."""

    basis: Functions
    coefficients: Float[np.ndarray, "rank #draw"]

    @property
    def rank(self) -> int:
        """The number of coefficients."""
        return len(self.coefficients)


@dataclass(frozen=True)
class Varying(abc.ABC):
    """A term whose curve differs between rows: a basis, times each row's coefficients."""

    basis: Functions
    rank: int

    @abc.abstractmethod
    def fill(self, design: Design, out: Coefficients) -> None:
        """Write these rows' coefficients under every draw."""

    @property
    def core(self) -> "Common | Varying":
        """The term itself, apart from any number that multiplies it in each row."""
        return self

    def multiplier(self, design: Design) -> Float[np.ndarray, " #row"]:
        """The number that multiplies `core` in each row."""
        return np.ones(1)

    def mean(self, design: Design, n_draws: int) -> Float[np.ndarray, "row rank"]:
        """The coefficients' mean over the draws."""
        self.fill(design, out := np.empty((design.n_rows, self.rank, n_draws)))
        return out.mean(-1)

    def split(self, column: int) -> "tuple[Varying | None, Varying | None]":
        """Two terms that add up to this one. Only the second depends on this row of the codes."""
        return None, self


@dataclass(frozen=True)
class Surface:
    """Values are on the standardised or the probit scale, with the draws on the last axis."""

    common: list[Common]
    varying: list[Varying]
    n_draws: int  # of all chains together
    n_threads: int = 1
    # Gives the varying terms for large calls: in float32, and on an accelerator if there is one.
    accelerated: Callable[[], list[Varying]] | None = None
    is_sum: bool = True  # whether its value is the sum of its terms

    @staticmethod
    def of(parts: list[Common | Varying], n_draws: int) -> "Surface":
        """The sum of these."""
        common = [part for part in parts if isinstance(part, Common)]
        return Surface(common, [part for part in parts if isinstance(part, Varying)], n_draws)

    @staticmethod
    def side_by_side(surfaces: list["Surface"]) -> "Surface":
        """One that gives the coefficients of several. Their values are each one's to give."""
        if len(surfaces) == 1:
            return surfaces[0]
        terms = [term for surface in surfaces for term in surface.varying]
        return Surface([], terms, surfaces[0].n_draws, is_sum=False)

    def averaged_at(self, position: Points) -> Points:
        """Where a random effect's variance is taken, for averages at these positions."""
        return position

    @property
    def rank(self) -> int:
        """Of the varying terms, whose coefficients lie side by side."""
        return sum(part.rank for part in self.varying)

    def phi(self, position: Points) -> Float[np.ndarray, "point rank"]:
        """Their bases."""
        return np.concatenate([part.basis(position) for part in self.varying], axis=1)

    def alpha(self, position: Points, mean: bool = False) -> Float[np.ndarray, "point #draw"]:
        """The sum of the common terms."""
        total = np.zeros((len(position), 1))
        for basis, values in self.common:
            total = total + basis(position) @ (values.mean(1, keepdims=True) if mean else values)
        return total

    def coefficients(
        self, design: Design, parts: list[Varying | None] | None = None
    ) -> Coefficients:
        """Of the varying terms, or of a stand-in for each."""
        result, start = np.zeros((design.n_rows, self.rank, self.n_draws)), 0
        for whole, part in zip(self.varying, parts or self.varying, strict=True):
            if part is not None:
                part.fill(design, result[:, start : start + whole.rank])
            start += whole.rank
        return result

    def along(self, position: Points) -> AtPoints:
        """A function from coefficients to curves at these positions."""
        phi, alpha = self.phi(position), self.alpha(position)

        def curves(coefficients: Coefficients) -> CurveDraws:
            values = phi @ coefficients
            values += alpha
            return values

        return curves

    def at(self, position: Points) -> AtRows:
        """A function from some rows' coefficients to their values, each at its own position."""
        phi = self.phi(position)[:, None]
        return lambda coefficients, rows: (
            (phi[rows] @ coefficients)[:, 0] + self.alpha(position[rows])
        )

    def mean(self, design: Design, position: Points) -> Points:
        """The posterior mean of each row, which is linear in the coefficients."""
        result, phi = np.empty(len(position)), self.phi(position)

        def fill(rows: slice) -> None:
            means = [part.mean(design.take(rows), self.n_draws) for part in self.varying]
            result[rows] = (phi[rows] * np.concatenate(means, axis=1)).sum(1)
            result[rows] += self.alpha(position[rows], mean=True)[:, 0]

        self.each_block(len(position), fill)
        return result

    def collect(
        self,
        design: Design,
        summarise: Callable[[Coefficients, slice], np.ndarray],
        shape: tuple[int, ...],
        width: int = 1,
    ) -> np.ndarray:
        """An array of `shape` for each row, from a function that works on `width` points a row."""
        needs = 8.0 * design.n_rows * np.prod(shape, dtype=float), 32.0 * width * self.n_draws
        require_memory({"the number of rows or grid points in one call": sum(needs)})
        result, parts = np.empty((design.n_rows, *shape)), self.parts_for(design.n_rows)

        def fill(rows: slice) -> None:
            coefficients = self.coefficients(design.take(rows), parts)
            for piece in self.pieces(len(coefficients), width):
                in_table = slice(rows.start + piece.start, rows.start + piece.stop)
                result[in_table] = summarise(coefficients[piece], in_table)

        self.each_block(design.n_rows, fill)
        return result

    def total(
        self, design: Design, function: Callable[[Coefficients, slice], np.ndarray], width: int
    ) -> np.ndarray:
        """The sum of a function's results over all the pieces of rows, in their order."""
        parts = self.parts_for(design.n_rows)

        def of_block(rows: slice) -> Any:
            coefficients = self.coefficients(design.take(rows), parts)
            return sum(
                function(
                    coefficients[piece], slice(rows.start + piece.start, rows.start + piece.stop)
                )
                for piece in self.pieces(len(coefficients), width)
            )

        total: Any = 0.0
        for part in self.blocks(design.n_rows, of_block):
            total = total + part
        return total

    def pieces(self, n_rows: int, width: int) -> list[slice]:
        """Runs of rows whose curves stay in the processor's cache."""
        return _runs(n_rows, PIECE_BYTES // (8 * width * self.n_draws))

    def each_block(self, n_rows: int, function: Callable[[slice], None]) -> None:
        """Call a function on blocks of rows whose coefficients take bounded memory."""
        for _ in self.blocks(n_rows, function):
            pass

    def parts_for(self, n_rows: int) -> Any:
        """Faster stand-ins for the varying terms, if so many rows are worth them."""
        return self.accelerated() if self.accelerated and n_rows * self.n_draws >= LARGE else None

    def blocks(self, n_rows: int, function: Callable[[slice], Any]) -> Iterator[Any]:
        """The results of `each_block`, in the order of the rows."""
        size = min(BLOCK_BYTES // (8 * self.rank * self.n_draws), MOST_ROWS)
        size = min(size // WORD * WORD or size, -(-n_rows // (WORD * self.n_threads)) * WORD)
        blocks = _runs(n_rows, size)
        if len(blocks) == 1:
            yield function(blocks[0])
            return
        with serial_blas(), ThreadPoolExecutor(self.n_threads) as pool:
            yield from pool.map(function, blocks)


def _runs(n: int, size: int) -> list[slice]:
    return [slice(start, min(start + max(size, 1), n)) for start in range(0, n, max(size, 1))]

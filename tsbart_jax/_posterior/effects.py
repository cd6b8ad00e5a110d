"""Curves with one column set to chosen values."""

import threading
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float, UInt

from tsbart_jax._data.schema import Codes
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._posterior.surface import Coefficients, CurveDraws, Surface
from tsbart_jax._running.memory import require_memory


def effects(
    surface: Surface,
    codes: Codes,
    column: int | None,
    values: UInt[np.ndarray, " value"],
    curves: Callable[[Coefficients], CurveDraws],
    n_points: int,
    level: float,
    averaged: bool,
    centered: bool,
) -> Float[np.ndarray, "*row value point 3"]:
    """Means and bands for each row, or for the rows' average within each draw.

    `column` is a row of the codes, or None for a column that no tree can split on.
    """
    n_rows = codes.shape[1]
    shape = (
        (len(values), n_points, surface.n_draws) if averaged else (n_rows, len(values), n_points, 3)
    )
    require_memory({"the number of rows, values or grid points": 8.0 * np.prod(shape, dtype=float)})
    result, lock = np.zeros(shape), threading.Lock()

    def settings(rows: slice) -> Iterator[Coefficients]:
        """Only the regions that involve the column are looked at again for each value."""
        block = codes[:, rows].copy()
        rest = surface.coefficients(block, -1 if column is None else column)
        for value in values:
            if column is None:
                yield rest
            else:
                block[column] = value
                yield rest + surface.coefficients(block, column, involved=True)

    def fill(rows: slice) -> None:
        for number, coefficients in enumerate(settings(rows)):
            if number == 0:
                first = coefficients
            for piece in surface.pieces(len(coefficients), n_points):
                draws = curves(coefficients[piece])
                if averaged:
                    total = draws.sum(0)
                    with lock:
                        result[number] += total / n_rows
                else:
                    draws = draws - curves(first[piece]) if centered else draws
                    result[rows][piece, number] = mean_and_band(draws, level)

    surface.each_block(n_rows, fill)
    return mean_and_band(result - result[0] if centered else result, level) if averaged else result

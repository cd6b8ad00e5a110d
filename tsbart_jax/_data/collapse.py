"""Rows with the same codes and knot become one cell, and equal rows one unit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsbart_jax._data.features import Weights
from tsbart_jax._data.layout import Numbers, Occupied, number_distinct
from tsbart_jax._data.roles import Codes

CROWDED = 32  # a cell with more distinct responses is summarised by a quadrature rule
N_NODES = 4

Reals = Float[np.ndarray, " item"]


class Tally(NamedTuple):
    """Each cell's weight and weighted sum of outcomes, and the units that WAIC counts."""

    cells: Occupied
    weight: Reals
    total: Reals
    units: dict[str, np.ndarray]


def _cells(codes: Codes, knot: Int[np.ndarray, " row"]) -> tuple[Occupied, Numbers]:
    profile, example = number_distinct(*codes)
    cell, first = number_distinct(profile, knot)
    return Occupied(codes[:, example], profile[first], knot[first]), cell


def tally_rows(codes: Codes, knot: Int[np.ndarray, " row"], y: Reals, weight: Weights) -> Tally:
    """For a continuous or a 0/1 outcome."""
    cells, cell = _cells(codes, knot)
    unit, example = number_distinct(cell, np.unique(y, return_inverse=True)[1])
    cell, y, weight = cell[example], y[example], np.bincount(unit, weight)
    sums = np.bincount(cell, weight), np.bincount(cell, weight * y)
    return Tally(cells, *sums, _thin_crowded(cell, y, weight))


def tally_precisions(
    codes: Codes, knot: Int[np.ndarray, " row"], y: Reals, precision: Weights
) -> Tally:
    """For continuous responses of unequal precision. Each row is a unit that counts once."""
    cells, cell = _cells(codes, knot)
    units = {"cell": cell, "y": y, "weight": np.ones(len(y)), "precision": precision}
    return Tally(cells, np.bincount(cell, precision), np.bincount(cell, precision * y), units)


def _thin_crowded(cell: Numbers, y: Reals, weight: Reals) -> dict[str, np.ndarray]:
    """Replace a crowded cell's responses by Gaussian quadrature nodes of their distribution.

    The nodes match seven moments. That keeps the sum of squares, the log likelihood and WAIC's
    penalty exact, while a draw costs the same however many rows share the cell.
    """
    crowded = np.bincount(cell)[cell] > CROWDED
    if not crowded.any():
        return {"cell": cell, "y": y, "weight": weight}
    owners, local = np.unique(cell[crowded], return_inverse=True)
    x, w = y[crowded], weight[crowded]
    mass = np.bincount(local, w)
    jacobi = np.zeros((len(owners), N_NODES, N_NODES))
    previous, current, norm = np.zeros(len(x)), 1 / np.sqrt(mass[local]), np.zeros(len(owners))
    for k in range(N_NODES):  # the three-term recurrence of the orthonormal polynomials
        jacobi[:, k, k - 1] = norm
        jacobi[:, k, k] = np.bincount(local, w * x * current**2)
        following = (x - jacobi[local, k, k]) * current - norm[local] * previous
        norm = np.sqrt(np.bincount(local, w * following**2))
        previous, current = current, following / norm[local]
    nodes, vectors = np.linalg.eigh(jacobi)
    return {
        "cell": np.r_[cell[~crowded], np.repeat(owners, N_NODES)],
        "y": np.r_[y[~crowded], nodes.ravel()],
        "weight": np.r_[weight[~crowded], (mass[:, None] * vectors[:, 0] ** 2).ravel()],
    }

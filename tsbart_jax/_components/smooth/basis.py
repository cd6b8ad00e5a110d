"""Each column's functions, as a table with a row for each code.

A *line* is a number's standardised value, a category's dummies, or a flag for a missing number. A
*bend* is a few cosines with the line taken out. All are centred over the training rows. Being
tables of the bins, they are constant beyond the training range.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._data.features import Feature
from tsbart_jax._stored import stored

N_BENDS, DECAY = 8, 1.5  # the sd of the k-th cosine goes as k to the power of minus DECAY
MOST_LEVELS = 64  # the commonest get a dummy each, and the others are left to the trees
TAIL, WIDEST_GAP = 0.05, 0.25  # a share of the rows; a share of the range between the two tails
LARGEST = 5.0  # of a line or a bend in any bin, lest a few rows get a huge prior variance

ByCode = Float[np.ndarray, " code"]
Functions = Float[np.ndarray, "code function"]


@stored("column basis", "table n_lines")
@dataclass(frozen=True)
class ColumnBasis:
    """The first `n_lines` functions share one prior sd, and the bends that follow share another."""

    table: Functions
    n_lines: int

    @staticmethod
    def of(feature: Feature, mass: ByCode) -> "ColumnBasis":
        """From the weight of the training rows that have each code, counted from code 0."""
        if feature.categorical:
            lines, bends = _dummies(mass), np.empty((len(mass), 0))
        else:
            lines, bends = _of_numbers(feature.centres, mass)
        return ColumnBasis(np.c_[lines, bends].astype(np.float32), lines.shape[1])

    @property
    def rank(self) -> int:
        """The number of functions."""
        return self.table.shape[1]

    @property
    def is_bend(self) -> np.ndarray:
        """Whether each function is part of the bend."""
        return np.arange(self.rank) >= self.n_lines

    def check_stored(self) -> None:
        """It is a table of numbers, with at least one line."""
        invariants.finite(table=self.table)
        whole = self.table.ndim == 2 and 0 < self.n_lines <= self.rank <= MOST_LEVELS
        invariants.require(whole, "the table of a column's functions has the wrong shape")


def _dummies(mass: ByCode) -> Functions:
    """Code 0 is a level that training never saw, which gets the average over the rows."""
    levels = 1 + np.sort(np.argsort(-mass[1:], kind="stable")[:MOST_LEVELS])
    table = (np.arange(len(mass))[:, None] == levels) - mass[levels] / mass.sum()
    table[0] = 0
    return np.sqrt(2) * table[:, 1:] if len(levels) == 2 else table


def _of_numbers(centres: np.ndarray, mass: ByCode) -> tuple[Functions, Functions]:
    """Code 0 is a missing number, whose line and bend are at their means."""
    share, n_bins = mass[1:] / mass[1:].sum(), len(centres)
    line, bends = np.empty((n_bins, 0)), np.empty((n_bins, 0))
    if n_bins == 2:  # as the dummies of two levels
        line = np.sqrt(2) * (np.arange(2) - share[1])[:, None]
    elif n_bins > 2:
        value, rank = _tamed(centres, mass[1:]), np.cumsum(share) - share / 2
        line = _standardised(value[:, None], share)
        position = (value + (rank - rank[0]) / np.ptp(rank)) / 2
        # On three evenly spaced values the first cosine is a line, so they take the second.
        order = np.arange(1, min(N_BENDS, n_bins - 2) + 1) + (n_bins == 3)
        cosines = np.cos(np.pi * position[:, None] * order) * order**-DECAY
        slopes = share @ (line * cosines) / (share @ line**2)
        bends = _standardised(cosines - line * slopes, share)
    lines, bends = (np.pad(part, ((1, 0), (0, 0))) for part in (line, bends))
    flag = (np.arange(len(mass)) == 0) - mass[0] / mass.sum()
    return np.c_[lines, flag] if mass[0] > 0 else lines, bends


def _tamed(centres: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The bins' values from 0 to 1, with any wide gap in a tail narrowed.

    So a wild value, such as 9999 for "unknown", lies just beyond the others and has little
    leverage. A value that most rows have, such as zero, counts for only half of them here.
    """
    mass = np.minimum(mass, mass.sum() - mass.max())
    tail = max(TAIL * mass.sum(), min(1, mass.sum() / 4))  # which holds at least one row
    below = np.cumsum(mass)[:-1]  # each gap
    in_middle = (below > tail) & (mass.sum() - below > tail)
    gaps = np.diff(centres / 2)  # which cannot overflow
    gaps /= gaps.max() or 1
    widest = WIDEST_GAP * gaps[in_middle].sum() or np.median(gaps) or 1
    value = np.r_[0, np.cumsum(np.where(in_middle, gaps, np.minimum(gaps, widest)))]
    return value / value[-1] if value[-1] else np.linspace(0, 1, len(value))


def _standardised(functions: Functions, share: np.ndarray) -> Functions:
    """Centred, with variances that sum to 1, or to less if some bin would be far out."""
    functions = functions - share @ functions
    squares = (functions**2).sum(1)
    return functions / np.sqrt(max(share @ squares, squares.max() / LARGEST**2, 1e-12))

"""The functions of a dose that its effect is made of, and their expectations given the covariates.

A *line* is the standardised dose, or a flag for a value that many rows have, such as zero. The
*bends* are hinges with the lines taken out. All are tabulated at some doses, and are straight
between them.
"""

import numpy as np
from jaxtyping import Float

from tsbart_jax._components.treatment.propensity import additive_bases
from tsbart_jax._data.features import Feature, Weights
from tsbart_jax._data.roles import Codes

N_HINGES = 12
MOST_VALUES, N_KNOTS = 50, 481  # with more distinct doses than the first, there are so many knots
# A value gets a flag if this share of the rows have it. The hinges can reach each of a few values
# by themselves, so among those only a value that most rows have gets one.
HEAP, HEAP_AMONG_FEW = 0.1, 0.5
PENALTIES, UNDERSMOOTHING = np.geomspace(1, 1e6, 25), 4
ROWS_AT_ONCE = 2**14

Values = Float[np.ndarray, " value"]


def tabulate(
    values: Values, mass: Values
) -> tuple[Values, Float[np.ndarray, "knot function"], int]:
    """From the distinct doses and their weights: the knots, the table, and its number of lines."""
    share = mass / mass.sum()
    heaps = np.flatnonzero(share > (HEAP if len(values) > N_HINGES else HEAP_AMONG_FEW))
    heaps = heaps[: len(values) - 2]  # two values need only the line
    line = (values - values[0]) / np.ptp(values)
    flags = np.arange(len(values))[:, None] == heaps
    lines = np.c_[_standardised(line[:, None], share), flags - share[heaps]]
    others = np.where(flags.any(1), 0, share)
    rank = np.cumsum(others) - others / 2
    position = (line + (rank - rank[0]) / np.ptp(rank)) / 2 if others.any() else line
    hinges = np.abs(position[:, None] - (np.arange(N_HINGES) + 0.5) / N_HINGES)
    root, known = np.sqrt(share)[:, None], np.c_[np.ones(len(values)), lines]
    hinges -= known @ np.linalg.lstsq(root * known, root * hinges, rcond=None)[0]
    # Their principal components have the same prior as they do, and are easier to sample.
    variances, axes = np.linalg.eigh((root * hinges).T @ (root * hinges))
    axes = axes[:, variances > 1e-12][:, ::-1]
    bends = hinges @ (axes * np.where(axes[np.abs(axes).argmax(0)].diagonal() < 0, -1, 1))
    table = np.c_[lines, _standardised(bends, share)]
    if len(values) <= MOST_VALUES:
        return values, table, lines.shape[1]
    # Knots that are no row's own dose let a model be shared. A flag falls to 0 by the next dose.
    gaps = np.diff(values)[(heaps[:, None] - [1, 0]).clip(0, len(values) - 2)]
    beside = (values[heaps, None] + 0.999 * gaps * [-1, 1]).clip(values[0], values[-1])
    even = np.interp(np.linspace(0, 1, N_KNOTS), position, values)
    knots = np.unique(np.r_[even, values[[0, -1, *heaps]], beside.ravel()])
    table = np.column_stack([np.interp(knots, values, function) for function in table.T])
    return knots, table, lines.shape[1]


def _standardised(functions: np.ndarray, share: Values) -> np.ndarray:
    """Centred, with variances that sum to 1."""
    centred = functions - share @ functions
    return centred / np.sqrt((share @ centred**2).sum() or 1)


def fit_expectations(
    features: list[Feature],
    codes: Codes,
    functions: Float[np.ndarray, "row function"],
    weight: Weights,
) -> list[Float[np.ndarray, "code function"]]:
    """What each code of each column adds to the expectations of some centred functions.

    Each is an additive ridge regression, whose penalty is a share of the one that generalised
    cross-validation chooses. Shrinkage here leaves confounding behind, which costs more than noise.
    """
    if not features:
        return []
    bases = additive_bases(features, codes, functions, weight)
    ends = np.cumsum([basis.shape[1] for basis in bases])
    gram, sums = np.zeros((ends[-1], ends[-1])), np.zeros((ends[-1], functions.shape[1]))
    for start in range(0, len(weight), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        design = np.hstack([b[column[rows]] for b, column in zip(bases, codes, strict=True)])
        gram += design.T @ (weight[rows, None] * design)
        sums += design.T @ (weight[rows, None] * functions[rows])
    spectrum, axes = np.linalg.eigh(gram)
    spectrum, sums = spectrum.clip(0)[:, None], axes.T @ sums
    inverses = 1 / (spectrum + PENALTIES)
    explained = (inverses * (2 - spectrum * inverses)).T @ sums**2
    freedom = np.maximum(weight.sum() - 1 - (spectrum * inverses).sum(0), 1e-3)
    scores = (weight @ functions**2 - explained) / freedom[:, None] ** 2
    slopes = axes @ (sums / (spectrum + PENALTIES[scores.argmin(0)] / UNDERSMOOTHING))
    return [basis @ its for basis, its in zip(bases, np.split(slopes, ends[:-1]), strict=True)]

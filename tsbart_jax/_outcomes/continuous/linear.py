"""The linear fit that sets the scale of the noise prior."""

import numpy as np
from jaxtyping import Float

from tsbart_jax._data import hosts
from tsbart_jax._data.features import Feature, Weights
from tsbart_jax._data.roles import Codes

MOST_TERMS, MOST_LEVELS, ROWS_AT_ONCE = 500, 50, 2**14


def linear_residuals(
    features: list[Feature],
    codes: Codes,
    position: Float[np.ndarray, " row"],
    y: Float[np.ndarray, " row"],
    weight: Weights,
) -> tuple[Float[np.ndarray, " row"], float]:
    """Of standardised y on the target and the binned covariates, and their sd.

    If the rows are too few, that is y itself and 1.
    """
    tables = [_terms(feature) for feature in features]
    n_terms, n_rows = 2 + sum(table.shape[1] for table in tables), hosts.total(weight.sum())
    if n_terms > min(MOST_TERMS, n_rows - 2):
        return y, 1.0
    products = np.zeros((n_terms + 1, n_terms + 1))
    for start in range(0, len(y), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        terms = [table[column[rows]] for table, column in zip(tables, codes, strict=False)]
        design = np.column_stack([y[rows], np.ones(len(y[rows])), position[rows], *terms])
        products += design.T @ (weight[rows, None] * design)
    products = hosts.total(products)
    slopes, _, rank, _ = np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-11)
    variance = (products[0, 0] - slopes @ products[1:, 0]) / (n_rows - rank)
    residuals = y - slopes[0] - slopes[1] * position
    starts = np.cumsum([2, *(table.shape[1] for table in tables)])
    for table, column, start in zip(tables, codes, starts, strict=False):
        residuals -= (table @ slopes[start : start + table.shape[1]])[column]
    return residuals, float(np.sqrt(max(variance, 1e-6)))


def _terms(feature: Feature) -> Float[np.ndarray, "code term"]:
    """The regressors that each code stands for. Columns with many levels are left out."""
    if feature.categorical:
        n_dummies = feature.n_codes - 1 if feature.n_codes <= MOST_LEVELS else 0
        return np.eye(feature.n_codes + 1, n_dummies, -1)
    centred = (feature.centres - feature.centres.mean()) / (np.ptp(feature.centres) or 1)
    missing = np.eye(feature.n_codes + 1, int(feature.n_missing > 0))
    return np.column_stack([np.r_[0, centred], missing])

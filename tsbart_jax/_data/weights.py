"""The rows' weights: as copies of a row, as a survey's, or as precisions."""

import numpy as np

from tsbart_jax._checks import refuse_rows, warn
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Units
from tsbart_jax._data.features import Weights
from tsbart_jax._data.findings import Findings, Flag
from tsbart_jax._data.table import Table
from tsbart_jax._types import VectorLike

LARGE_WEIGHT, SMALL_WEIGHT = 100.0, 0.1  # typical weights beyond these are seldom counts
# Fractional weights are doubted if they sum to this many times the effective number of rows.
TOO_MANY, TOO_FEW = 1.5, 0.25


def read_weights(table: Table, sample_weight: VectorLike | None) -> Weights:
    """One finite, non-negative weight per row."""
    if sample_weight is None:
        return np.ones(table.n_rows)
    column = table.vector(sample_weight, "sample_weight")
    bad = ~np.isfinite(column.values) | (column.values < 0)
    problem = "sample_weight is negative, missing or infinite"
    refuse_rows(bad, problem, "A weight is a number of at least 0: correct them.")
    if not column.numbers("sample_weight", Units("number")).any():
        raise ValueError("Every sample_weight is zero. Give at least one row a positive weight.")
    return column.values


def weighted_rows(weight: Weights) -> np.ndarray | slice:
    """The rows that count at all. A slice, which copies nothing, if they all do."""
    return slice(None) if weight.all() else np.flatnonzero(weight)


def effective_copies(weight: Weights, units: np.ndarray | slice = slice(None)) -> Weights:
    """Sampling weights, rescaled so that the `units` sum to Kish's effective sample size.

    A weighted mean then has the variance of so many unweighted rows. They are rounded to float32,
    which wipes out the last-digit traces of the scale that they came on.
    """
    share = weight / hosts.largest(weight.max())
    total, squares = hosts.total([share[units].sum(), (share[units] ** 2).sum()])
    return (share * total / squares).astype(np.float32).astype(np.float64)


def describe_weights(copies: Weights, precise: bool, weight_type: str, findings: Findings) -> None:
    """Say in the summary how the rows count, and warn of copies that look like something else."""
    if precise:
        findings.add(Flag.WEIGHTED, "weights", "inverse variances, up to a factor")
    elif not hosts.largest((copies != 1).any()):
        return
    elif weight_type == "sampling":
        n_rows = f"{hosts.total(copies.sum()):,.0f}"
        findings.add(Flag.WEIGHTED, "weights", f"sampling weights, worth {n_rows} equal rows")
    else:
        findings.add(Flag.WEIGHTED, "total weight", f"{hosts.total(copies.sum()):,.10g}")
        _check_copies(copies, findings)


def _check_copies(weight: Weights, findings: Findings) -> None:
    fractional = np.abs(weight - weight.round()) > 1e-6
    n_rows, total, squares, n_large, n_fractional = hosts.total(
        [
            np.count_nonzero(weight),
            weight.sum(),
            weight @ weight,
            (weight >= LARGE_WEIGHT).sum(),
            fractional.sum(),
        ]
    )
    excess = squares / total if n_fractional else 1.0
    if total <= max(SMALL_WEIGHT * n_rows, min(1.001, n_rows / 2)) or excess < TOO_FEW:
        effect = "the prior will outweigh the data"
    elif n_large > n_rows / 2 or total >= LARGE_WEIGHT * n_rows or excess > TOO_MANY:
        effect = "unless these are counts, the fit will follow noise and its bands be too narrow"
    else:
        return
    warn(
        f"sample_weight sums to {total:,.6g} over {n_rows:,.0f} rows. A weight of k counts as k "
        f"copies of its row, so {effect}. For survey or inverse-probability weights, set "
        "weight_type='sampling'. For a regression's inverse variances, set weight_type='precision'."
    )
    findings.add(Flag.ODD_WEIGHTS, "weights", "unlike counts")

"""XLA's work on tables by code, and its Gaussian draw, against NumPy in float64."""

import numpy as np
import pytest

from tests.mcmc import toys
from tsbart_jax._engines.tables import N_CODES, Tables

EPSILON = 2.0**-23


@pytest.mark.parametrize("hardware", ["cpu", "gpu"])
@pytest.mark.parametrize(("shape", "rank"), [((1, 1), 1), ((3, 2999), 13)])
def test_sums_values_and_gram(hardware, shape, rank):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, [[[2]], [[N_CODES]], [[7]]], (3, *shape)).astype(np.uint8)
    column, values = np.int32(rng.integers(0, 3, rank)), np.float32(rng.random((rank, N_CODES)))
    by_cell, coefficients = np.float32(rng.random(shape)), np.float32(rng.random(rank))
    dense = np.take_along_axis(values, codes.reshape(3, -1)[column], 1).astype(float)
    expected = dense @ by_cell.ravel(), coefficients @ dense, dense * by_cell.ravel() @ dense.T
    engine = toys.ENGINES[hardware]

    def work(tables, by_cell, coefficients):
        sums, gram = engine.table_sums(tables, by_cell), engine.table_gram(tables, by_cell)
        return sums, engine.table_values(tables, coefficients).ravel(), gram

    found = toys.jit(work, long=False)(Tables(codes, column, values), by_cell, coefficients)
    for ours, theirs in zip(found, expected, strict=True):  # of positive terms
        np.testing.assert_allclose(ours, theirs, rtol=np.sqrt(by_cell.size + 16) * EPSILON)


@pytest.mark.parametrize(("hardware", "size"), [("cpu", 37), ("gpu", 9)])
def test_a_gaussian_step(hardware, size):
    rng = np.random.default_rng(0)
    units, factor = 10 ** rng.uniform(-4, 8, size), rng.normal(size=(size, 3 * size))
    precision = np.float32(units[:, None] * (factor @ factor.T) * units)
    gradient, noise = np.float32(units * rng.normal(size=size)), np.float32(rng.normal(size=size))
    lower = np.linalg.cholesky(precision.astype(float))
    expected = np.linalg.solve(lower.T, np.linalg.solve(lower, gradient) + noise) * units
    step = toys.jit(toys.ENGINES[hardware].gaussian_step, long=False)
    # The condition number is about 14, apart from the units.
    limit = 14 * size * EPSILON * np.abs(expected).max()
    np.testing.assert_allclose(step(precision, gradient, noise) * units, expected, atol=limit)

"""A TPU's gathers and scatters, against NumPy's."""

import jax
import numpy as np
import pytest

from tsbart_jax._engines import accelerator
from tsbart_jax._engines.accelerator import Tpu
from tsbart_jax._mcmc import indexing

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(1, 5), (4, 16), (3, 23)])
def test_rows_in_runs(shape, monkeypatch):
    monkeypatch.setattr(accelerator, "RUN", 16)
    table, index = np.float32(RNG.normal(size=(2, 7, 3))), np.int32(RNG.integers(0, 7, shape))
    rows = jax.jit(jax.vmap(lambda table, i: Tpu.take_rows(table, i), (0, None)))(table, index)
    np.testing.assert_array_equal(rows, table[:, index])
    sums = jax.jit(lambda rows, i: Tpu.add_rows(rows, i, 7))(rows[0], index)
    counts = np.bincount(index.ravel(), minlength=7)
    np.testing.assert_allclose(sums, counts[:, None] * table[0], rtol=1e-5)


def test_lanes_that_take_turns(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, tpu, default: tpu(*a))
    values, index = np.float32(RNG.normal(size=(3, 6))), np.int32([0, 0, 5, 2, 2, 2])
    taken, sums = (
        jax.jit(jax.vmap(function, (0, None)))(values, index)
        for function in (indexing.take, indexing.add_up)
    )
    np.testing.assert_array_equal(taken, values[:, index])
    np.testing.assert_allclose(sums, values @ np.eye(6)[index], atol=1e-6)

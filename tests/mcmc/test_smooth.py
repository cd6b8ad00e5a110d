"""The smooth term against a dense float64 posterior, and against its prior when it has no data."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tests import reference
from tests.mcmc import smooth_toy, toys
from tsbart_jax._components.smooth import horseshoe
from tsbart_jax._components.smooth import sampler as smooth
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional
from tsbart_jax._mcmc.shards import Strips

N_RUNS, SIGMA = 4000, 0.7
RNG = np.random.default_rng(0)
CODES = RNG.integers(1, [[[3]], [[4]]], (2, 3, 8)).astype(np.uint8)
WEIGHT, Y = np.float32(RNG.uniform(0, 2, (3, 8))), np.float32(RNG.normal(size=(3, 8)))
COSINES, OF_CURVE = np.float32([[1, 1, 1], [1, 0, -1]]), np.float32([0.5, 3])


@pytest.mark.parametrize("damping", [smooth.DAMPING, pytest.param(1.0, marks=pytest.mark.slow)])
def test_a_draw_with_the_baseline_is_from_their_dense_posterior(damping, monkeypatch):
    """The sds are held, since none may be as wide as they are. Any damping must be exact."""
    monkeypatch.setattr(horseshoe, "WIDEST", 0)
    monkeypatch.setattr(smooth, "DAMPING", damping)
    term = smooth_toy.sampler(smooth_toy.packing(), CODES)
    term = jax.device_put(replace(term, strips=Strips((3, 8), 1), cosines=COSINES))
    tables = [b.table[codes.ravel()] for b, codes in zip(smooth_toy.BASES, CODES, strict=True)]
    design = np.concatenate([np.repeat(COSINES.T, 8, 0), *tables], axis=1, dtype=float)
    precision = design.T * WEIGHT.ravel() @ design / SIGMA**2
    precision += np.diag(np.r_[OF_CURVE, smooth_toy.MEDIANS[[0, 0, 1, 1]] ** -2.0])
    mean = np.linalg.solve(precision, design.T @ (WEIGHT * Y).ravel() / SIGMA**2)

    def chain(key):
        def update(number, carry):
            given = Conditional(jnp.asarray(WEIGHT), carry[2], jnp.float32(SIGMA), None)
            stream = Stream(Stream.of(key).key, number)
            return term._visit_blocks(stream, *carry[:2], jnp.asarray(OF_CURVE), given)

        start = term.reweigh(term.init(), jnp.asarray(WEIGHT)), jnp.zeros(2), WEIGHT * Y
        state, curve, _ = jax.lax.fori_loop(0, 2 if damping < 1 else 150, update, start)
        return jnp.concatenate([curve, state["coefficients"][0, :4]])

    draws = toys.jit(jax.vmap(chain), long=False)(jax.random.split(jax.random.key(0), N_RUNS))
    scores = (np.asarray(draws) - mean) @ np.linalg.cholesky(precision)
    assert min(stats.kstest(each, "norm").pvalue for each in scores.T) > reference.ALPHA / 6
    assert np.abs(np.corrcoef(scores.T) - np.eye(6)).max() < reference.Z / np.sqrt(N_RUNS)


@pytest.mark.slow
@pytest.mark.parametrize("hardware", ["cpu", "native"])
def test_with_no_data_the_chain_gives_the_prior(hardware):
    packing, none = smooth_toy.packing(), toys.given(np.zeros((3, 8), np.float32))
    model = sweep.Model(none, {"additive": smooth_toy.sampler(packing, CODES)}, (3, 8))
    model = jax.device_put(toys.on_hardware(model, hardware))
    chains = jax.vmap(lambda key: toys.run(key, sweep.init(model), model, 150).terms["additive"])
    ends = jax.tree.map(np.asarray, toys.jit(chains)(jax.random.split(jax.random.key(0), 2000)))
    found = smooth_toy.p_values(packing, ends, smooth_toy.from_prior(packing, RNG, 2000))
    assert min(found.values()) > reference.ALPHA, found


def test_the_draws_that_users_get_from_the_prior():
    packing = smooth_toy.packing()
    sds, scales = horseshoe.draw(RNG, N_RUNS, smooth_toy.MEDIANS, np.array([False, False, True]))
    expected = smooth_toy.from_prior(packing, RNG, N_RUNS)
    pairs = zip(
        np.c_[sds, scales].T, np.c_[expected["sds"][:, 0, :3], expected["scales"]].T, strict=True
    )
    assert min(stats.ks_2samp(*pair).pvalue for pair in pairs) > reference.ALPHA

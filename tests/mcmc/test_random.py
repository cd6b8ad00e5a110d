import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from tests.reference import ALPHA
from tsbart_jax._mcmc.random import Stream, threefry

KEY = np.uint32(0), np.uint32(0)  # the least random of keys


def test_the_cipher_is_jaxs_bit_for_bit():
    words = np.random.default_rng(0).integers(2**32, size=(2, 101), dtype=np.uint32)
    key, counter = tuple(jnp.asarray(words[:, 0])), jnp.asarray(words[:, 1:])
    np.testing.assert_array_equal(
        jax.jit(threefry)(key, tuple(counter)), threefry_2x32(key, counter)
    )


def test_branches_and_sweeps_are_uniform_and_unrelated():
    def family(root):
        children = [root.branch(number) for number in range(4)]
        return children + [child.branch(n) for child in children for n in range(3)]

    @jax.jit
    def draw(key, sweep):
        streams = family(Stream(key, sweep))
        paths = jnp.stack([stream.path for stream in streams])
        return jax.vmap(lambda path: Stream(key, sweep, path).uniform((20_000,)))(paths)

    key = np.uint32(12345), np.uint32(0)
    draws = np.concatenate([draw(key, np.int32(sweep)) for sweep in range(2)]).astype(float)
    assert 0 < draws.min() < draws.max() < 1
    assert stats.kstest(draws.ravel(), "uniform").pvalue > ALPHA
    pairs = list(itertools.combinations(draws, 2))
    assert min(stats.pearsonr(*pair).pvalue for pair in pairs) > ALPHA / len(pairs)


@pytest.mark.parametrize("shape", [0.4, 1.5, 60, 5e6])
def test_gamma_draws(shape):
    gamma = jax.jit(jax.vmap(lambda sweep, shape: Stream(KEY, sweep).gamma(shape), (0, None)))
    draws = gamma(jnp.arange(20_000, dtype=jnp.int32), jnp.float32(shape))
    assert stats.kstest(np.asarray(draws, float), stats.gamma(shape).cdf).pvalue > ALPHA

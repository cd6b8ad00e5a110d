"""The ladder of scales against quadrature.

Tests of the joint distribution hardly notice an update that ignores the data and draws a prior.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from tests import reference
from tsbart_jax._mcmc import scale
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional
from tsbart_jax._mcmc.shards import Shards
from tsbart_jax._model.prior import LEAST

SHAPE, Y, WEIGHT = np.float32([[[1, -2, 0.5]], [[0.9, -1.1, 1.2]], [[1, 2, 1]]])
SIGMA, N_RUNS = 0.8, 4000


def test_climbing_keeps_the_posterior_of_a_scale_and_moves():
    logs = np.linspace(np.log(LEAST), 3, 100_001)
    misfit = (WEIGHT * (Y - np.exp(logs)[:, None] * SHAPE) ** 2).sum(1) / SIGMA**2
    density = np.exp(logs / 2 - misfit / 2) * (1 + np.exp(2 * logs)) ** (-3 / 4)
    below, rng = np.cumsum(density) / density.sum(), np.random.default_rng(0)

    def step(uniforms, x):
        value = jnp.exp(x) * SHAPE
        given = Conditional(jnp.asarray(WEIGHT), WEIGHT * (Y - value), jnp.float32(SIGMA), None)
        return x + jnp.log(
            scale.rescale_on_grid(
                uniforms, lambda more: scale.spiked(x + more), value, given, Shards()
            )
        )

    start = np.interp(rng.random(N_RUNS), below, logs).astype(np.float32)
    end = jax.jit(jax.vmap(step))(rng.random((N_RUNS, 4), np.float32), start)
    assert stats.kstest(np.interp(end, logs, below), "uniform").pvalue > reference.ALPHA
    assert np.mean(end != start) > 0.5


def test_no_loop_over_pairs_of_points_holds_the_cipher():
    """With the oldest JAX and with 0.10, LLVM had not vectorised such a loop in eight minutes."""

    def draw(key, sweep, value):
        uniforms, ones = Stream(tuple(key), sweep).uniform((4,)), jnp.ones_like(value)
        given = Conditional(ones, value, jnp.float32(1), None)
        return scale.rescale_on_grid(uniforms, lambda logs: -(logs**2), value, given, Shards())

    lowered = jax.jit(draw).lower(np.uint32([1, 2]), np.int32(0), np.ones((1, 8), np.float32))
    program = lowered.compile({"xla_backend_optimization_level": 0}).as_text()
    with_cipher = [part for part in program.split("\n}\n") if "shift-left" in part]
    assert with_cipher
    assert not any(f"[{scale.N_POINTS},{scale.N_POINTS}]" in part for part in with_cipher)

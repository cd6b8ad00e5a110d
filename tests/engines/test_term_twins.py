"""From the same states and seeds, the kernel draws the scales and the other terms as JAX does.

The states are draws from the prior, so that between them they take every branch of each update.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.engines.test_twins import kernels
from tests.mcmc import smooth_toy, test_terms, toys
from tsbart_jax import _native
from tsbart_jax._engines.native import NativeStream
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._outcomes.counts.general import GeneralCounts
from tsbart_jax._outcomes.probit.surrogate import Surrogate

N_STATES = 400
# A sweep makes about 50 choices. Rounding, of up to 1e-5, tips one in about 1 sweep of 2,000, and
# then more than three of these sweeps part ways with a chance below 1e-4.
MOST_APART = 3


def likelihood_of(kind, key, fit):
    if kind == "general counts":  # whose rows have means near 1, 20 and 3,000
        offset = 0 * fit + np.float32([[0], [3], [8]])
        keys, copies = jax.random.split(key), jnp.asarray(test_terms.COUNT)
        count = jax.random.poisson(keys[0], jnp.exp(offset + fit)) * jax.random.bernoulli(
            keys[1], 0.7, fit.shape
        )
        settings = {"pivot": jnp.float32(1), "first_odds": jnp.float32(-1)}
        return GeneralCounts(copies, copies * count, offset, jnp.float32(0.3), **settings)
    if kind != "probit":
        noise = {"curve": jnp.zeros(2), "df": 4.0, "by_cell": 0}
        return test_terms.simulate(kind, key, fit, 1.0, 0.3 if kind == "counts" else noise)[0]
    trials = test_terms.COUNT * np.float32([[1], [8], [400]])  # the last row takes the series
    events = jnp.floor(trials * jax.scipy.special.ndtr(fit) + jax.random.uniform(key, fit.shape))
    return Surrogate(jnp.asarray(trials), events, 0 * fit, toys.NO_UNITS)


def one_sweep_from_each(kind, names, hardware, start):
    blank = likelihood_of(kind, jax.random.key(0), jnp.zeros((3, 6)))
    model = sweep.Model(blank, test_terms.samplers(names), (3, 6))
    model = jax.device_put(toys.on_hardware(model, hardware))

    def one(arguments):
        number, drawn = arguments
        state = sweep.refresh(test_terms.planted(sweep.init(model), drawn, model), model)
        fit = state.fit.clip(-3, 3)
        given = replace(model, likelihood=likelihood_of(kind, jax.random.key(number), fit))
        state = sweep.refresh(replace(state, working=given.likelihood.init(fit)), given)
        state, report = sweep.step(Stream((np.uint32(1), np.uint32(2)), number), state, given)
        return state.terms, state.fit, state.working.sigma, report

    some = jax.tree.map(lambda a: a[:N_STATES], start)
    every = toys.jit(lambda *arguments: jax.lax.map(one, arguments), long=False)
    return jax.tree.map(np.asarray, every(np.arange(N_STATES, dtype=np.int32), some))


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("normal", "additive baseline forest adaptive"),
        pytest.param("rates", "additive wide baseline effect adaptive", marks=pytest.mark.slow),
        pytest.param("probit", "additive reweighed baseline", marks=pytest.mark.slow),
        pytest.param("counts", "forest adaptive rough", marks=pytest.mark.slow),
        pytest.param("uneven", "variance", marks=pytest.mark.slow),
        pytest.param("general counts", "baseline forest", marks=pytest.mark.slow),
    ],
)
def test_the_same_sweep_from_many_states(kind, names, monkeypatch):
    start = test_terms.from_prior(names.split(), np.random.default_rng(0))
    expected = one_sweep_from_each(kind, names.split(), "cpu", start)
    for kernel in kernels():
        monkeypatch.setattr(_native, "_best", lambda kernel=kernel: kernel)
        found, apart = one_sweep_from_each(kind, names.split(), "native", start), {}
        for (path, theirs), ours in zip(
            jax.tree.leaves_with_path(expected), jax.tree.leaves(found), strict=True
        ):
            ours, theirs = (np.float64(a).reshape(N_STATES, -1) for a in (ours, theirs))
            size = np.abs(theirs).max(1, initial=0.01, keepdims=True)
            differs = ~(np.abs(ours - theirs) <= 3e-3 * size).all(1)
            apart[jax.tree_util.keystr(path)] = set(np.flatnonzero(differs))
        assert len(set.union(*apart.values())) <= MOST_APART, apart


def test_the_same_random_bits(monkeypatch):
    def draw(kind):
        stream = kind((jnp.uint32(7), jnp.uint32(2**32 - 1)), jnp.int32(-1)).branch(3).branch(0)
        return jax.jit(lambda number: stream.branch(number).uniform((3, 11)))(5)

    for kernel in kernels():
        monkeypatch.setattr(_native, "_best", lambda kernel=kernel: kernel)
        np.testing.assert_array_equal(draw(NativeStream), draw(Stream))


def test_the_kernel_refuses_a_function_of_no_column():
    term = smooth_toy.sampler(smooth_toy.packing(), test_terms.BINS)
    term.blocks.tables.column[0, 0] = 2
    term = replace(term, engine=toys.ENGINES["native"])
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="function has no column"):
        np.asarray(jax.jit(lambda: term.value(term.init()))())

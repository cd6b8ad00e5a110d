import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from tests.mcmc import toys
from tests.reference import ALPHA
from tsbart_jax._components.baseline.term import CurveTerm
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._mcmc import normal
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional
from tsbart_jax._mcmc.waic import Waic, pooled_waic
from tsbart_jax._model.cosines import CosineBasis, log_variances
from tsbart_jax._outcomes.continuous import flexible
from tsbart_jax._outcomes.probit.surrogate import Surrogate
from tsbart_jax._outcomes.survival.likelihood import Rates
from tsbart_jax._posterior.statistics import log_interval
from tsbart_jax._running.job import Shard, Site


@pytest.mark.parametrize("width", [None, 0.05, 1.0])
@pytest.mark.parametrize("lower", [-0.02, 3, 6, 7.9, 8.1, 15, 40])
def test_truncated_normals_invert_the_cdf_far_into_the_tail(lower, width):
    uniform = np.float32([2**-24, 1e-4, 0.01, 0.3, 0.9, 0.999])
    ends = jnp.full(6, lower, jnp.float32), width and jnp.full(6, lower + width, jnp.float32)
    exact = stats.truncnorm(lower, lower + (width or np.inf)).ppf(1 - uniform.astype(float))
    np.testing.assert_allclose(jax.jit(normal.truncated_above)(uniform, *ends), exact, atol=2e-5)


def test_log_cdfs_keep_relative_precision_in_both_tails():
    x = np.float32([-200, -30, -8.1, -7.9, -3, 0, 1, 5, 9])
    for ours, sign in zip(jax.jit(normal.log_cdfs)(x), (1, -1), strict=True):
        np.testing.assert_allclose(
            ours, special.log_ndtr(sign * x.astype(float)), rtol=2e-5, atol=1e-37
        )


def test_interval_probabilities_wide_and_narrow():
    centre, width = np.float32(np.meshgrid([-20, -2, 0, 0.3, 9], [1e-5, 0.004, 0.09, 0.2, 5]))
    exact = log_interval(centre.astype(float), width.astype(float))
    np.testing.assert_allclose(
        jax.jit(normal.log_interval)(centre, width), exact, rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize(("trials", "step"), [(1e7, 0.002), (1e4, 0.05), (1e3, 0.0999), (1e3, 0.3)])
def test_the_surrogates_error_is_accurate_however_many_the_trials(trials, step):
    def exact(x):
        return trials * (0.1 * special.log_ndtr(x) + 0.9 * special.log_ndtr(-x))

    def error(*arrays):
        likelihood = Surrogate(*arrays, toys.NO_UNITS)
        working, cells = (
            likelihood.init(jnp.zeros((1, 1))),
            Cpu(np.uint8([[[1]]]), np.float32([[[1]]]), 1),
        )
        return likelihood.correction(working, cells).error(working.residual(jnp.full((1, 1), step)))

    far_below, below, at, above, far_above = exact(-1.25 + 1e-3 * np.arange(-2, 3))
    slope = (8 * (above - below) - (far_above - far_below)) / 12e-3
    expansion = at + step * slope + step**2 * (above - 2 * at + below) / 2e-6
    ours = jax.jit(error)(*np.float32([trials, 0.1 * trials, -1.25]).reshape(3, 1, 1))
    assert ours == pytest.approx(exact(step - 1.25) - expansion, abs=3e-4)


def test_streaming_waic_is_stable_for_huge_and_for_tiny_log_likelihoods():
    centre, spread = np.array([-1e-3, -1, -5000]), np.array([1e-4, 1, 100])
    values = np.float32(np.random.default_rng(0).normal(centre, spread, (2, 400, 3)))
    accumulate = jax.jit(
        lambda chain: jax.lax.scan(lambda w, v: (w.add(v), None), Waic.empty(3), chain)[0]
    )
    chains, flat = [accumulate(chain) for chain in values], values.reshape(-1, 3).astype(float)
    exact = -2 * (special.logsumexp(flat, 0, 1 / 800) - flat.var(0, ddof=1))
    np.testing.assert_allclose([pooled_waic(chains, unit) for unit in np.eye(3)], exact, rtol=1e-5)


@pytest.mark.parametrize("df", [1, 2.5, 30, 200])
def test_students_log_density(df):
    x = np.float32([[0, 0.3, 4, 300]])
    np.testing.assert_allclose(
        flexible._log_student(jnp.asarray(x**2), jnp.float32(df)), stats.t(df).logpdf(x), rtol=2e-6
    )


@pytest.mark.parametrize("x", [-7, -5, -2, 0, 3])
def test_the_rates_derivatives(x):
    def exact(x):
        rate = -special.log_ndtr(-x)
        return 2 * np.log(rate) - 3 * rate

    likelihood = Rates(*jnp.float32([5, 2, x]).reshape(3, 1, 1), toys.NO_UNITS)
    steps = np.linspace(-0.3, 0.3, 41)
    series = np.polynomial.Polynomial.fit(steps, exact(x + steps), 9).convert().coef[:5]
    zero = jnp.zeros((1, 1))
    ours = np.ravel([likelihood._exact(zero), *likelihood._derivatives(zero)]) / [1, 1, 2, 6, 24]
    # Each term of the error's series, at the longest step for which it is used.
    assert np.abs((ours - series) * 0.1 ** np.arange(5)).max() < 3e-5


def test_a_curves_draws_are_the_dense_posteriors():
    """With a million rows at each knot, and sigma far from what the rotation was made for."""
    knots, free, sigma = np.linspace(0, 1, 20), np.log([0.3, 1]), 0.2
    cosines, y, weight = (
        CosineBasis(32),
        np.sin(5 * knots)[:, None],
        np.full((20, 1), 1e6, np.float32),
    )
    shard = Shard(np.ones((1, 1, 1), np.uint8), np.arange(20)[:, None], 1, None, knots)
    sampler = jax.device_put(
        CurveTerm(cosines, free, np.zeros(32), weight[:, 0]).sampler(Site(shard, knots))
    )

    def draw(state, key):
        given = Conditional(
            jnp.asarray(weight), weight * (y - sampler.value(state)), jnp.float32(sigma), None
        )
        state = sampler.update(iter([Stream.of(key)]), state, given)[0]
        return state, (state["free"], sampler.value(state)[:, 0])

    start = sampler.reweigh(sampler.init(), jnp.asarray(weight))
    frees, values = jax.jit(lambda keys: jax.lax.scan(draw, start, keys)[1])(
        jax.random.split(jax.random.key(0), 600)
    )
    basis, scores = cosines(knots), []
    for found_value, value in zip(
        np.asarray(frees, float)[100:], np.asarray(values, float)[100:], strict=True
    ):
        root = basis * np.exp(log_variances(np, cosines.frequencies, found_value) / 2)
        covariance = root @ np.linalg.inv(np.eye(32) + 1e6 / sigma**2 * root.T @ root) @ root.T
        scores.append(
            (value - 1e6 / sigma**2 * covariance @ y[:, 0])[7] / np.sqrt(covariance[7, 7])
        )
    assert stats.kstest(scores, "norm").pvalue > ALPHA

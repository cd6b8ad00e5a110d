import numpy as np
import pytest
from scipy import special, stats

from tsbart_jax import kernels
from tsbart_jax._model.axis import Axis
from tsbart_jax._model.baseline import CONSTANT_VARIANCE, gaussian_baseline, probit_baseline
from tsbart_jax._model.basis import DROPPED_TRACE, make_basis

T = np.linspace(0, 1, 257)


class Own(kernels.Kernel):
    def __init__(self, function):
        self.function = function

    def correlation(self, distance, length_scale):
        return self.function(distance / length_scale)


@pytest.mark.parametrize("n_knots", [3, 200])
@pytest.mark.parametrize(
    "kernel", [kernels.SquaredExponential(), kernels.Matern32(), kernels.Matern52()]
)
def test_the_basis_gives_the_kernel_between_knots_too(kernel, n_knots):
    knots = np.linspace(0, 1, n_knots)
    basis = make_basis(kernel, 2, Axis(10, 50), knots)
    exact = kernel.correlation(40 * np.abs(T[:, None] - T), kernel.length_scale(2, 40))
    error = exact - basis(T) @ basis(T).T
    assert 0 < np.trace(error) <= DROPPED_TRACE * len(T)
    assert np.abs(error).max() < 20 * DROPPED_TRACE
    np.testing.assert_allclose(basis(knots)[:, basis.n_sampled :], 0, atol=1e-10)


def test_the_numerical_length_scale_is_rices():
    own = Own(lambda d: kernels.Matern52().correlation(d, 1))
    assert own.length_scale(3, 7) == pytest.approx(kernels.Matern52().length_scale(3, 7), rel=1e-5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda d: np.maximum(1 - d**2, 0), "not positive semi-definite"),
        (lambda d: np.exp(-d), "twice differentiable"),
        (lambda d: 2 * np.exp(-(d**2)), "1 at distance 0"),
    ],
)
def test_a_bad_kernel_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        make_basis(Own(function), 3, Axis(0, 1), T)


def test_the_smooth_baseline_is_the_best_dense_gaussian_process():
    rng, knots = np.random.default_rng(0), np.linspace(0, 1, 40)
    y = np.sin(7 * knots) + rng.normal(0, 0.3, 40)
    baseline = gaussian_baseline(knots, np.ones(40), y, 0.0, True, False)

    def dense(free):
        length, amplitude, noise = np.exp(free)
        covariance = (
            amplitude**2 * np.exp(-(((knots[:, None] - knots) / length) ** 2) / 2)
            + CONSTANT_VARIANCE
        )
        total = covariance + noise**2 * np.eye(40)
        return -stats.multivariate_normal(cov=total).logpdf(y), covariance @ np.linalg.solve(
            total, y
        )

    from scipy import optimize

    best = optimize.minimize(
        lambda free: dense(free)[0], np.log([0.2, 1, 0.3]), method="Nelder-Mead"
    ).x
    np.testing.assert_allclose(baseline(knots), dense(best)[1], atol=0.005)


@pytest.mark.parametrize("smooth", [True, False])
def test_probit_baselines_are_finite_with_no_event_or_no_trial(smooth):
    knots, trials = np.linspace(0, 1, 6), np.array([1e6, 1e6, 1e6, 1e6, 50, 0])
    hazard = special.ndtr(
        probit_baseline(knots, trials, np.array([1e3, 2e3, 4e3, 8e3, 0, 0]), smooth, False)(knots)
    )
    np.testing.assert_allclose(hazard[:4], [1e-3, 2e-3, 4e-3, 8e-3], rtol=2 / np.sqrt(1e3))
    assert ((hazard > 0) & (hazard < 0.1)).all()

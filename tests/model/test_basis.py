import numpy as np
import pytest

from tsbart_jax import kernels
from tsbart_jax._model.axis import Axis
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
    users = Own(lambda d: kernels.Matern52().correlation(d, 1))
    assert users.length_scale(3, 7) == pytest.approx(
        kernels.Matern52().length_scale(3, 7), rel=1e-5
    )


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


@pytest.mark.parametrize("n_knots", [3, 200])
@pytest.mark.parametrize("kappa", [0.25, 1, 4])
def test_level_and_shape_split_the_kernel_and_add_little_rank(kappa, n_knots):
    kernel, knots = kernels.SquaredExponential(), np.linspace(0, 1, n_knots)
    basis, plain = (make_basis(kernel, kappa, Axis(0, 1), knots, level) for level in (True, False))
    exact, phi = kernel.correlation(np.abs(T[:, None] - T), kernel.length_scale(kappa, 1)), basis(T)
    centred = exact - exact.mean(0) - exact.mean(1, keepdims=True) + exact.mean()
    np.testing.assert_allclose(phi[:, 0] ** 2, exact.mean())
    assert np.abs(phi[:, 1:] @ phi[:, 1:].T - centred).max() < 20 * DROPPED_TRACE
    assert basis.rank <= plain.rank + 1
    np.testing.assert_allclose(basis(knots)[:, basis.n_sampled :], 0, atol=1e-9)

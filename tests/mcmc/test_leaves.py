"""Proof 1: a leaf's evidence and posterior against a dense Gaussian process in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tsbart_jax._engines.accelerator import Gpu
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._mcmc.leaves import Precisions
from tsbart_jax._model.axis import Axis
from tsbart_jax._model.basis import DROPPED_TRACE, make_basis
from tsbart_jax.kernels import SquaredExponential


def factored(gram, prior, noise, accelerator):
    precisions = Precisions(jnp.float32(prior), jnp.float32(noise))
    found = jax.jit((Gpu if accelerator else Cpu).factor)(np.float32(gram), precisions)
    return [np.asarray(part, float) for part in found]


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("kappa", [1, 3])
def test_matches_a_dense_gaussian_process(kappa, accelerator):
    rng, prior, noise = np.random.default_rng(0), 20.0, 4.0
    t, weight, y = rng.random(30), rng.uniform(0.5, 3, 30), rng.normal(0, 0.5, 30)
    phi = make_basis(SquaredExponential(), kappa, Axis(0, 1), t)(t)
    whiten, half_log_det = factored(phi.T @ (weight[:, None] * phi), prior, noise, accelerator)
    z, errors = whiten @ phi.T @ (noise * weight * y), np.diag(1 / (noise * weight))
    full = np.exp(-(((t[:, None] - t) * np.pi * kappa) ** 2) / 2)
    # Against the basis's own kernel only rounding is left; against the full one, the dropped trace.
    for kernel, tolerance in [
        (phi @ phi.T, 1e-5),
        (full, DROPPED_TRACE * noise * weight.sum() / prior),
    ]:
        covariance = kernel / prior
        with_leaf, without = (
            stats.multivariate_normal(cov=c + errors).logpdf(y) for c in (covariance, 0)
        )
        gain = covariance @ np.linalg.inv(covariance + errors)
        # Dropping a covariance E moves the evidence by about a' E a / 2, with a as below.
        a = np.linalg.solve(covariance + errors, y)
        slack = 1e-5 + (kernel is full) * DROPPED_TRACE * len(t) / prior * (a @ a) / 2
        assert z @ z / 2 - half_log_det == pytest.approx(with_leaf - without, abs=slack)
        np.testing.assert_allclose(phi @ whiten.T @ z, gain @ y, atol=tolerance)
        np.testing.assert_allclose(
            phi @ whiten.T @ whiten @ phi.T, covariance - gain @ covariance, atol=tolerance
        )


@pytest.mark.parametrize("accelerator", [False, True])
def test_stays_finite_where_a_float32_cholesky_fails(accelerator):
    phi = np.random.default_rng(0).normal(size=(50, 6)).astype(np.float32)
    gram = 1e9 * phi[:, :, None] * phi[:, None, :]
    assert np.isnan(jnp.linalg.cholesky(gram + np.eye(6, dtype=np.float32))).any()
    whiten, _ = factored(gram, 1, 1, accelerator)
    variance = (np.einsum("lij,lj->li", whiten, phi) ** 2).sum(1)
    np.testing.assert_allclose(variance, 1e-9, rtol=1e-3)
    # A step overshoots, and so can grow, in a direction whose precision is understated by half.
    assert np.linalg.eigvalsh(whiten @ gram.astype(float) @ whiten.swapaxes(1, 2)).max() < 1.1


@pytest.mark.parametrize(("rank", "fewest", "most"), [(5, 1, 9), (5, 9, 9), (40, 1, 3)])
def test_factoring_only_the_needed_leaves_gives_their_plain_factors(rank, fewest, most):
    rng = np.random.default_rng(0)
    phi, n_needed = rng.normal(size=(50, 9, 60, rank)), rng.integers(fewest, most + 1, 50)
    gram, precisions = phi.swapaxes(2, 3) @ phi, Precisions(jnp.float32(20), jnp.float32(4))
    ours = jax.jit(Cpu.factor_needed)(np.float32(gram), np.int32(n_needed), precisions)
    whiten, start, half_log_det = map(np.asarray, ours)
    assert np.isfinite(whiten).all()
    assert start[-1] == n_needed[:-1].sum()  # so the batched path ran
    for tree, n in enumerate(n_needed):
        lower = np.linalg.cholesky(20 * np.eye(rank) + 4 * gram[tree, :n])
        np.testing.assert_allclose(whiten[start[tree] :][:n], np.linalg.inv(lower), atol=1e-6)
        exact = np.linalg.slogdet(lower / np.sqrt(20)).logabsdet
        np.testing.assert_allclose(half_log_det[tree, :n], exact, rtol=1e-5)


@pytest.mark.parametrize("rank", [1, 7, 41])
def test_elimination_by_blocks_gives_the_plain_factors(rank):
    """One block, two with padding, and enough for a loop."""
    phi = np.random.default_rng(0).normal(size=(3, 60, rank))
    gram = phi.swapaxes(1, 2) @ phi
    whiten, half_log_det = factored(gram, 20, 4, True)
    lower = np.linalg.cholesky(20 * np.eye(rank) + 4 * gram)
    np.testing.assert_allclose(whiten, np.linalg.inv(lower), atol=1e-6)
    exact = np.linalg.slogdet(lower / np.sqrt(20)).logabsdet
    np.testing.assert_allclose(half_log_det, exact, rtol=1e-5)

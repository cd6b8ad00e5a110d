"""Monotone curves, rounding, kernels, priors and a continuous target."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from tests.model.test_basis import Own
from tests.reference import ALPHA, Z
from tests.tables import covariates, estimator, fitted, outcome
from tsbart_jax import Prior, TSBARTRegressor, kernels

X, Y = covariates(), outcome("regressor")


@pytest.mark.parametrize(
    ("kind", "monotone"), [("regressor", "increasing"), ("classifier", "decreasing")]
)
def test_monotone_draws_are_projections_and_every_method_agrees(request, kind, monotone):
    model, sign = fitted(kind, monotone=monotone), 1 if monotone == "increasing" else -1
    line = X.iloc[[3] * 101].assign(week=np.linspace(1, 8, 101))
    free = request.getfixturevalue(kind).predict_draws(line, latent=True)
    expected = np.apply_along_axis(
        lambda curve: optimize.isotonic_regression(curve, increasing=sign > 0).x, -1, free
    )
    np.testing.assert_allclose(model.predict_draws(line, latent=True), expected, atol=1e-5)
    curves = model.predict_curves(X[:8], grid=np.linspace(1, 8, 36))
    assert (sign * np.diff([curves.mean, curves.lower, curves.upper]) > -1e-12).all()
    weeks = np.arange(8), 5 * np.arange(8)
    np.testing.assert_allclose(
        model.predict(X[:8]) if sign > 0 else model.predict_proba(X[:8])[:, 1], curves.mean[weeks]
    )
    np.testing.assert_allclose(model.predict_interval(X[:8])[:, 0], curves.lower[weeks])


def test_monotone_does_not_raise_the_error_on_a_monotone_truth():
    truth = np.tanh(X.week - 4) * (1 + X.smokes)
    y = truth + np.random.default_rng(1).normal(size=len(X))  # the stream of seed 0 made X.age
    free, projected = (
        np.mean((estimator(monotone=m, n_draws=300).fit(X, y).predict(X) - truth) ** 2)
        for m in (None, "increasing")
    )
    assert projected <= free


@pytest.mark.slow
def test_rounding_recovers_sigma():
    rng, n = np.random.default_rng(0), 3000
    table = pd.DataFrame({"week": rng.integers(1, 9, n), "x": rng.integers(0, 4, n)})
    y = np.round(table.week / 3 + 0.37 * table.x + rng.normal(0, 0.5, n))
    aware, naive = (
        estimator(rounded_to=r, n_warmup=200, n_draws=100).fit(table, y) for r in (1, None)
    )
    assert aware.trace_["sigma"].mean() == pytest.approx(0.5, abs=0.04)
    assert naive.trace_["sigma"].mean() == pytest.approx(
        np.sqrt(0.25 + 1 / 12), abs=Z * 0.58 / np.sqrt(2 * n)
    )
    for model in (aware, naive):  # the naive fit has crowded cells, kept as quadrature nodes
        values = model.log_likelihood(table, y)
        np.testing.assert_allclose(model.trace_["log_likelihood"], values.sum(-1), rtol=1e-5)
        waic = -2 * (np.log(np.exp(values).mean((0, 1))) - values.var((0, 1), ddof=1)).sum()
        assert model.waic_ == pytest.approx(waic, rel=1e-5)
    errors = stats.norm(aware.predict_draws(table[:2]), aware.trace_["sigma"][..., None])
    expected = np.where([True, False], errors.cdf(2.5) - errors.cdf(1.5), errors.pdf(2.25))
    np.testing.assert_allclose(aware.log_likelihood(table[:2], [2, 2.25]), np.log(expected))


def test_a_subclass_of_periodic_is_used():
    class Rough(kernels.Periodic):
        def correlation(self, distance, length_scale):
            return super().correlation(distance, length_scale / 2)

    ours, same = fitted(kernel=Rough(8), kappa=1), fitted(kernel=kernels.Periodic(8), kappa=2)
    np.testing.assert_allclose(ours.predict_draws(X), same.predict_draws(X), atol=1e-6)


def test_a_periodic_fit_repeats_without_a_warning():
    curves = fitted(kernel=kernels.Periodic(8), kappa=2).predict_curves(
        X, grid=[0, 8, 1 - 1e-5, 1, 2.5, 802.5]
    )
    np.testing.assert_allclose(curves.mean[:, ::2], curves.mean[:, 1::2], atol=1e-3)
    assert np.ptp(curves.mean, axis=1).min() > 1e-2


@pytest.mark.parametrize(
    "kernel",
    [
        "squared_exponential",
        "matern32",
        "matern52",
        kernels.Periodic(4),
        Own(lambda d: 1 / (1 + d**2)),
    ],
)
def test_prior_curves_cross_zero_kappa_times(kernel):
    line = pd.DataFrame({"t": np.linspace(0, 10, 400)})
    draws = TSBARTRegressor(
        target="t",
        kappa=2.5,
        kernel=kernel,
        n_trees=2,
        prior=Prior(learn_level=False),
        random_state=0,
    ).sample_prior(line, 2000)
    crossings = (np.diff(np.sign(draws)) != 0).sum(1)
    # The rank cut takes about 3% off the roughest kernel's crossings: see docs/model.md.
    allowance = Z * stats.sem(crossings) + 0.03 * 2.5 * (kernel == "matern32")
    assert crossings.mean() == pytest.approx(2.5, abs=allowance)


def test_prior_draws_have_the_priors_scale(survival):
    draws = estimator(prior=Prior(tau0=3, learn_eta=False)).sample_prior(X, 1000)
    assert stats.kstest(draws[:, 5], stats.norm(scale=3).cdf).pvalue > ALPHA
    assert survival.sample_prior(X, 4).shape == (4, len(X), 6)
    assert estimator("survival", grid=5).sample_prior(X, 4).shape == (4, len(X), 5)


def test_the_prior_is_in_the_users_units():
    model = estimator(prior=Prior(tau0=70, learn_eta=False, sigma=40, nu=1e6, q=0.5)).fit(
        X, 100 * Y
    )
    np.testing.assert_allclose(model.trace_["scale"], 70, rtol=1e-6)
    np.testing.assert_allclose(model.trace_["sigma"], 40, rtol=0.01)
    with pytest.raises(ValueError, match="no noise to set"):
        fitted("classifier", prior=Prior(sigma=1))


def test_the_mean_baseline_is_the_mean_at_each_t():
    model = fitted(baseline="mean", prior=Prior(tau0=1e-6, learn_eta=False))
    np.testing.assert_allclose(model.predict(X), Y.groupby(X.week).transform("mean"), atol=1e-5)


def test_uncertainty_grows_between_distant_knots():
    table = X.assign(week=np.where(X.week > 4, 8, 1))
    curves = estimator(kappa=2, n_draws=200).fit(table, Y).predict_curves(table, grid=[1, 4.5])
    at_knot, between = (curves.upper - curves.lower).mean(0)
    assert between > 1.3 * at_knot


def test_a_continuous_target_costs_a_fixed_number_of_knots():
    rng, n = np.random.default_rng(0), 3000
    table = pd.DataFrame({"week": rng.random(n), "x": rng.random(n) < 0.5})
    truth = np.sin(20 * table.week) + table.x * table.week
    y = truth + rng.normal(0, 0.2, n)
    model = estimator(n_warmup=200).fit(table, y)
    assert len(model._fit.job.problems[0].knots) == 256
    assert model.score(table, truth) > 0.995
    np.testing.assert_allclose(
        model.trace_["log_likelihood"] / n, model.log_likelihood(table, y).mean(-1), atol=1e-3
    )

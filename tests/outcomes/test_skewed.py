"""Skewed errors, centiles and z-scores, against sums and integrals that are done the plain way."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from tests.components.test_exposures import assert_trace_is_of
from tests.reference import Z
from tests.tables import N, covariates, estimator, outcome, same_draws
from tsbart_jax import DataWarning, Treatment, TSBARTRegressor, load
from tsbart_jax._components.noise.ladder import SHARES, ladder
from tsbart_jax._outcomes.continuous.laws import Law

X, y = covariates(), np.exp(outcome("regressor") / 2)
Q = np.array([0.03, 0.5, 0.9])
SHAPE = np.array([[[1.2, -0.4]], [[0.5, -1.0]]])
pytestmark = pytest.mark.filterwarnings("ignore:(The noise changes|Skewed errors miss)")


@functools.cache
def fitted():
    return estimator(errors="skewed", treatment="smokes").fit(X, y)


def test_a_ladder_has_a_mean_of_0_and_a_variance_of_1():
    lean, growth = np.random.default_rng(0).normal(0, 3, (2, 1000))
    means, log_sds = ladder(np, lean, growth)
    np.testing.assert_allclose(SHARES @ means, 0, atol=1e-9)
    np.testing.assert_allclose(SHARES @ (means**2 + np.exp(2 * log_sds)), 1, rtol=1e-6)
    assert (np.sign(SHARES @ (means**3 + 3 * means * np.exp(2 * log_sds))) == np.sign(lean)).all()


@pytest.mark.parametrize("errors", [{}, {"df": np.array([3.0, 9])}, {"shape": SHAPE}])
@pytest.mark.parametrize("between", [0.0, 2.0])
def test_a_laws_quantiles_and_scores_are_those_of_its_density(errors, between):
    law = Law(np.array([[0.3, -1]]), np.array([[0.5, 2]]), between, **errors)
    plain = law._replace(between=0.0) if "df" in errors else law

    def below(value, draw):
        def density(x):
            return np.exp(plain.log_density(np.array([x])))[0, draw]

        if "df" in errors and between:  # a t plus a normal
            normal = stats.norm(scale=np.sqrt(between))
            return integrate.quad(lambda x: density(x) * normal.cdf(value - x), -np.inf, np.inf)[0]
        return integrate.quad(density, -np.inf, value)[0]

    quantiles = law.centre + law.scale * law.error_quantiles(Q)
    np.testing.assert_allclose([below(value, 1) for value in quantiles[:, 0, 1]], Q, atol=1e-4)
    if plain is law or not between:
        value = law.predictive_quantile(0.9)
        assert (below(value[0], 0) + below(value[0], 1)) / 2 == pytest.approx(0.9, abs=1e-5)
        assert law.normal_score(value)[0] == pytest.approx(special.ndtri(0.9), abs=1e-4)
        assert 5 < law.normal_score(np.array([1e5]))[0] < np.inf


def test_it_scores_saves_and_continues(tmp_path):
    model = fitted()
    assert_trace_is_of(model, model.log_likelihood(X, y))
    model.save(tmp_path / "model")
    longer = estimator(errors="skewed", treatment="smokes", n_draws=35).fit(X, y)
    same_draws(load(tmp_path / "model").sample_more(5), longer)
    assert "skewness" in model.to_arviz(X, y).posterior
    assert "forest" in str(model.summary())
    ends = model.predict_interval(X, 0.9, noise=True)
    np.testing.assert_allclose(model.z_score(X, ends[:, 1]), special.ndtri(0.95), atol=1e-3)


def test_centiles_are_the_draws_quantiles_and_never_cross(regressor):
    centiles = regressor.predict_centiles(X[:3], Q, grid=[2, 5])
    sigma = regressor.trace_["sigma"][..., None, None, None]
    draws = regressor.curve_draws(X[:3], [2, 5])[:, :, :, None] + sigma * special.ndtri(Q)[:, None]
    np.testing.assert_allclose(centiles.mean, draws.mean((0, 1)))
    np.testing.assert_allclose(centiles.upper, np.quantile(draws, 0.975, (0, 1)))
    chart = fitted().predict_centiles(X[:9].drop(columns="week"))
    assert all((np.diff(part, axis=1) > 0).all() for part in (chart.mean, chart.lower, chart.upper))
    np.testing.assert_allclose(fitted().predict_centiles(X[4:5]).mean, chart.mean[4:5], atol=1e-4)
    assert list(chart.to_frame()) == ["row", "q", "week", "mean", "lower", "upper"]
    names = [text.get_text() for text in fitted().predict_centiles(X[:1]).plot().texts]
    assert sorted(names) == ["10th", "25th", "3rd", "50th", "75th", "90th", "97th"]
    plt.close("all")


def test_bad_arguments_are_named(regressor):
    with pytest.raises(ValueError, match="q must hold shares"):
        regressor.predict_centiles(X, [3, 97])
    with pytest.raises(ValueError, match=r"fractional.*errors='skewed'.*whole weights"):
        estimator(errors="skewed").fit(X, y, np.linspace(0.5, 1.5, N))
    with pytest.raises(ValueError, match="rounded_to does not work"):
        estimator(errors="skewed", rounded_to=1).fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"groups": "site", "treatment": Treatment("city", control="Ayr")},
        {"variance": "constant", "treatment": Treatment("age", dose=True), "init": "grown"},
        {"variance": "smooth", "weight_type": "precision", "baseline": "mean"},
    ],
)
def test_with_other_options(settings, tmp_path):
    table, weight = X.assign(site=np.arange(N) // 10), 1 + np.arange(N) % 2
    model = estimator(errors="skewed", **settings).fit(
        table, y, weight, checkpoint=tmp_path / "run"
    )
    values = model.to_arviz(table, y, sample_weight=weight).log_likelihood["y"].to_numpy()
    assert_trace_is_of(model, values)
    same_draws(load(tmp_path / "run"), model, table)


@pytest.mark.slow
@pytest.mark.parametrize("side", [1, -1])
def test_the_advice_is_followed_and_the_tails_come_right(side):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"t": rng.integers(0, 20, 7000), "a": rng.random(7000)})
    response = table.t / 5 + side * rng.lognormal(0, 0.3 + 0.3 * table.a)
    model = TSBARTRegressor("t", n_trees=50, n_chains=1, random_state=0)
    with pytest.warns(DataWarning, match="errors='skewed'"):
        model.fit(table[:2000], response[:2000])
    scores = (
        model.set_params(errors="skewed")
        .fit(table[:2000], response[:2000])
        .z_score(table[2000:], response[2000:])
    )
    beyond = np.mean(special.ndtr([scores, -scores]) < 0.03, axis=1)
    np.testing.assert_allclose(beyond, 0.03, atol=Z * np.sqrt(0.03 * (1 / 2000 + 1 / 5000)))

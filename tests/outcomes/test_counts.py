import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.outcomes.test_hazards import assert_waic_is_of
from tests.reference import Z
from tests.tables import QUICK, N, covariates, estimator, same_draws
from tsbart_jax import DataWarning, TSBARTCounts, load
from tsbart_jax._outcomes.counts.likelihood import NegativeBinomial
from tsbart_jax._outcomes.counts.quantiles import CountLaw, mixture_quantile

X = covariates().assign(years=1.0 + np.arange(N) % 5)
RATE = np.exp(X.week / 8 + (X.city == "Ayr"))
Y = pd.Series(np.random.default_rng(0).poisson(RATE * X.years), name="deaths")


def counts(**settings):
    return TSBARTCounts("week", **{"exposure": "years"} | QUICK | settings)


@functools.cache
def fitted():
    return counts().fit(X, Y)


def test_the_exposure_turns_rates_into_counts():
    model, rates = fitted(), X.drop(columns="years")
    np.testing.assert_allclose(model.predict(X), model.predict(rates) * X.years)
    np.testing.assert_allclose(model.predict_curves(X[:1]).mean[0, 0], model.predict(rates[:1]))
    assert np.corrcoef(model.predict(rates), RATE)[0, 1] > 0.9
    assert model.importance(X).upper[-1].max() == model.feature_importances_[-1] == 0
    assert model.plot_fit(X, Y).get_ylabel() == "deaths per unit of years"


def test_the_likelihood_and_a_new_counts_interval_are_the_negative_binomials():
    model = fitted()
    size, mean = 1 / model.trace_["dispersion"][..., None], model.predict_draws(X)
    law = stats.nbinom(size, size / (size + mean))
    np.testing.assert_allclose(model.log_likelihood(X, Y), law.logpmf(Y.to_numpy()), atol=1e-6)
    assert_waic_is_of(model, model.log_likelihood(X, Y))
    for end, share in zip(model.predict_interval(X, 0.8, noise=True).T, (0.1, 0.9), strict=True):
        assert (law.cdf(end - 1).mean((0, 1)) < share).all()
        assert (law.cdf(end).mean((0, 1)) >= share).all()
    assert "dispersion" in model.to_arviz(X, Y).posterior


def test_a_file_goes_on_as_one_longer_run(tmp_path):
    fitted().save(tmp_path / "model")
    same_draws(load(tmp_path / "model").sample_more(5), counts(n_draws=35).fit(X, Y), X)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("deaths", -1, "count 'deaths' is negative in rows 3 "),
        ("deaths", 0.5, "count 'deaths' is fractional in rows 3 "),
        ("years", np.nan, "exposure 'years' is missing .* in rows 3 "),
        ("years", -1, "exposure 'years' is negative in rows 3 "),
        ("years", 0, "exposure 'years' is zero, beside events in 'deaths', in rows 3 "),
    ],
)
def test_bad_values_are_named(column, value, message):
    table = X.assign(deaths=Y + 1.0)
    table.loc[3, column] = value
    with pytest.raises(ValueError, match=message):
        counts().fit(table.drop(columns="deaths"), table.deaths)


def test_a_regression_on_counts_with_many_zeros_is_sent_here():
    y = np.random.default_rng(0).negative_binomial(0.5, 0.3, N)
    with pytest.warns(DataWarning) as raised:
        estimator().fit(covariates(), y)
    assert any("TSBARTCounts" in str(warning.message) for warning in raised)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e-5, 3000])
def test_from_a_rare_disease_to_thousands(rate):
    rng, table = np.random.default_rng(0), X.assign(years=X.years * (3e4 if rate < 1 else 1))
    truth = rate * RATE
    y = rng.poisson(truth * table.years * rng.gamma(10, 0.1, N))
    model = counts(n_trees=50, n_warmup=300, n_draws=300).fit(table, y)
    logs = model.predict_draws(table.drop(columns="years"), latent=True)
    assert (np.abs(logs.mean((0, 1)) - np.log(truth)) < Z * logs.std((0, 1))).all()
    assert logs.std((0, 1)).mean() < np.log(truth).std()


@pytest.mark.slow
def test_a_poisson_fit_says_when_counts_are_overdispersed():
    y = np.random.default_rng(0).negative_binomial(1, 1 / (1 + 5 * RATE))
    with pytest.warns(DataWarning, match="dispersion='learned'"):
        counts(dispersion="none").fit(X, y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # of so few sweeps
def test_all_the_options_on_both_engines_and_on_devices():
    table, weight = X.assign(who=X.index // 8), 1 + X.index % 2
    settings = {"groups": "who", "treatment": "smokes", "kappa": [0.9, 1]}
    native, xla = (
        counts(**settings, n_warmup=0, n_draws=3, engine=engine).fit(table, Y, weight)
        for engine in ("native", "xla")
    )
    np.testing.assert_allclose(native.effect_draws(table), xla.effect_draws(table), atol=0.02)
    # An accelerator tests other blocks of trees, so its draws differ.
    spread = counts(**settings, devices=jax.devices()[:2]).fit(table, Y, weight)
    assert np.corrcoef(spread.predict(table.drop(columns="years")), RATE)[0, 1] > 0.8


@pytest.mark.parametrize("dispersion", [None, 1e-6, 0.1, 30])
@pytest.mark.parametrize("spread", [0.01, 3])
def test_a_mixtures_quantile_is_the_least_count_that_reaches_the_share(dispersion, spread):
    rng = np.random.default_rng(0)
    means = 10.0 ** np.arange(-6, 9)[:, None] * rng.lognormal(0, spread, (15, 41))
    size = dispersion and rng.lognormal(0, 0.3, 41) / dispersion
    law = stats.poisson(means) if size is None else stats.nbinom(size, size / (size + means))
    for share in (0.001, 0.5, 0.975):
        count = mixture_quantile(CountLaw(means, size), share)[:, None]
        assert (law.cdf(count - 1).mean(1) < share).all()
        assert (law.cdf(count).mean(1) >= share).all()


@pytest.mark.parametrize("mean", [3, 3e4, 3e7, 3e10])
@pytest.mark.parametrize("dispersion", [1e-3, 0.2])
def test_float32_keeps_the_digits_of_any_count(mean, dispersion):
    """What counts is the change in the log likelihood, with the fit and with the dispersion."""
    rng = np.random.default_rng(0)
    count = np.float32(rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, (1, 200))))
    offset = np.full_like(count, np.log(mean))
    likelihood = NegativeBinomial(1 + 0 * count, count, offset, np.float32(dispersion))
    found, expected = [], []
    for step, ratio in [(0, 1), (0.01, 1), (0, 1.1)]:
        found.append(
            likelihood._log_chances(
                jnp.full(count.shape, step, "f4"), jnp.float32(ratio * dispersion)
            )
        )
        size, rate = 1 / (ratio * dispersion), np.exp(np.float64(offset + np.float32(step)))
        expected.append(stats.nbinom(size, size / (size + rate)).logpmf(np.float64(count)))
    np.testing.assert_allclose(np.diff(found, axis=0), np.diff(expected, axis=0), atol=2e-3)


def test_one_huge_exposure_with_a_low_rate_spoils_no_other_row():
    table = X.assign(years=X.years.mask(X.index == 0, 1e6))
    others = counts().fit(table, Y).predict(X[1:])
    assert abs(np.log(others.sum() / Y[1:].sum())) < Z * np.log(RATE).std() / np.sqrt(N) + np.log(2)


@pytest.mark.slow
@pytest.mark.parametrize("n_sites", [2, 3, 4])
def test_no_one_draw_decides_the_mean_of_a_new_group(n_sites):
    site = np.arange(N) % n_sites
    model = counts(groups="site", n_warmup=300, n_draws=1000)
    model.fit(X.assign(site=site), Y * (1 + site % 2))
    draws = model.predict_draws(X).mean(-1).ravel()
    assert draws.max() < 0.05 * draws.sum()
    assert 0.5 < draws.mean() / np.mean(Y * (1 + site % 2)) < 2.5

"""Counts with a learned power or extra zeros, and the checks that advise them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests.components.test_exposures import assert_trace_is_of
from tests.reference import Z
from tests.tables import QUICK, N, covariates, outcome, same_draws
from tsbart_jax import DataWarning, TSBARTClassifier, TSBARTCounts, load
from tsbart_jax._outcomes.counts.quantiles import CountLaw, mixture_quantile

X = covariates().assign(site=np.arange(N) // 10)
y = np.random.default_rng(0).poisson(3 * np.exp(outcome("regressor") / 2)) * (np.arange(N) % 3 > 0)
SHORT = {"n_trees": 50, "n_chains": 1, "n_warmup": 300, "n_draws": 300, "random_state": 0}


def test_quantiles_allow_for_extra_zeros():
    rng = np.random.default_rng(0)
    mean, size, kept = rng.gamma(2, 9, (50, 7)), rng.gamma(2, 2, (50, 7)), rng.random((50, 7))
    counts = np.arange(3000)[:, None, None]
    below = (1 - kept + kept * stats.nbinom.cdf(counts, size, size / (size + mean))).mean(2)
    for share in (0.025, 0.5, 0.975):
        found = mixture_quantile(CountLaw(mean, size, np.log(kept)), share)
        np.testing.assert_array_equal(found, (below < share).sum(0))


@pytest.mark.parametrize(
    "settings",
    [
        {"dispersion": "power", "zeros": "extra"},
        pytest.param(
            {"zeros": "extra", "groups": "site", "treatment": "smokes"}, marks=pytest.mark.slow
        ),
        pytest.param({"zeros": "extra", "dispersion": "none"}, marks=pytest.mark.slow),
    ],
)
def test_it_scores_saves_and_predicts_the_overall_mean(settings, tmp_path):
    model = TSBARTCounts("week", **QUICK | settings).fit(X, y)
    assert_trace_is_of(model, model.log_likelihood(X, y))
    model.save(tmp_path / "model")
    longer = TSBARTCounts("week", **QUICK | settings | {"n_draws": 35}).fit(X, y)
    same_draws(load(tmp_path / "model").sample_more(5), longer, X)
    counts = np.arange(4000)
    chances = np.exp(model.log_likelihood(X.iloc[0 * counts], counts))
    np.testing.assert_allclose(chances.sum(-1), 1, rtol=1e-4)
    np.testing.assert_allclose(chances @ counts, model.predict_draws(X[:1])[..., 0], rtol=1e-3)
    np.testing.assert_allclose(
        model.curve_draws(X[:1], X.week[:1])[..., 0], model.predict_draws(X[:1])
    )
    assert np.isfinite(model.importance(X).mean).all()
    assert np.isfinite(model.sample_prior(X[:2], 3)).all()
    if "treatment" in settings:
        arms = [model.predict_draws(X.assign(smokes=arm)) for arm in (True, False)]
        np.testing.assert_allclose(model.effect_draws(X), np.subtract(*arms), atol=1e-8)


def test_bad_arguments_are_named():
    for settings, weight, message in [
        ({"zeros": "many"}, None, "zeros must be one of"),
        ({"zeros": "extra", "monotone": "increasing"}, None, "does not work with monotone"),
        ({"zeros": "extra"}, np.linspace(0.5, 1.5, N), "fractional.*zeros='extra'"),
    ]:
        with pytest.raises(ValueError, match=message):
            TSBARTCounts("week", **settings).fit(X, y, weight)


def table_of(rng, n=1000):
    return pd.DataFrame(
        {"t": rng.integers(0, 20, n), "a": rng.random(n), "g": rng.integers(0, 2, n)}
    )


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["zeros", "power"])
def test_the_advice_is_followed_and_the_truth_is_found(fault):
    rng = np.random.default_rng(1)
    table = table_of(rng).assign(e=10 ** rng.uniform(0.5, 3 if fault == "power" else 1, 1000))
    mean = table.e * np.exp(0.3 * table.g)
    if fault == "zeros":
        counts, remedy = rng.poisson(mean) * (rng.random(1000) > 0.3), {"zeros": "extra"}
    else:
        counts, remedy = (
            rng.negative_binomial(mean**0.7 / 4, 1 / (1 + 4 * mean**0.3)),
            {"dispersion": "power"},
        )
    model = TSBARTCounts("t", exposure="e", **SHORT)
    with pytest.warns(DataWarning, match="{}={!r}".format(*next(iter(remedy.items())))):
        model.fit(table, counts)
    name, truth = ("extra_zeros", 0.3) if fault == "zeros" else ("power", 1.3)
    draws = model.set_params(**remedy).fit(table, counts).trace_[name]
    assert abs(draws.mean() - truth) < Z * draws.std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda rng: rng.binomial(10, 0.8, 1000), "underdispersed"),
        (lambda rng: rng.choice(np.trim_zeros(np.sort(rng.poisson(1.5, 9999))), 1000), "never 0"),
        (lambda rng: rng.geometric(0.3, 1000), "never 0"),
    ],
)
def test_counts_that_are_too_regular_or_never_zero(draw, message):
    rng = np.random.default_rng(1)
    with pytest.warns(DataWarning, match=message):
        TSBARTCounts("t", **SHORT).fit(table_of(rng), draw(rng))


@pytest.mark.slow
def test_events_out_of_trials_that_vary_too_much():
    rng = np.random.default_rng(1)
    table = table_of(rng, 400)
    chance, both = special.ndtr(0.5 * table.g - 0.5), pd.concat([table] * 2, ignore_index=True)

    def fit(events, rows, **settings):
        model = TSBARTClassifier("t", **SHORT | settings)
        return model.fit(rows, np.arange(800) < 400, np.r_[events, 40 - events])

    with warnings.catch_warnings(action="error", category=DataWarning):
        fit(rng.binomial(40, chance), both)
    events = rng.binomial(40, rng.beta(9 * chance, 9 * (1 - chance)))
    with pytest.warns(DataWarning, match="overdispersed.*groups="):
        fit(events, both)
    draws = fit(events, both.assign(batch=both.index % 400), groups="batch").predict_draws(table)
    assert np.sqrt(np.mean((draws.mean((0, 1)) - chance) ** 2 / draws.var((0, 1)))) < 2

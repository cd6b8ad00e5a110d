import copy

import numpy as np
import pandas as pd
import pytest

from tests.statistics import LONG, assert_same_posterior
from tests.tables import N, covariates, estimator, fitted, outcome, same_draws
from tsbart_jax._components.forests import report

X = covariates()


def kaplan_meier(time, event, entry, at):
    """The estimate and Greenwood's standard error."""
    ends = np.sort(time[event])
    at_risk = np.searchsorted(np.sort(entry), ends) - np.searchsorted(np.sort(time), ends)
    last = np.searchsorted(ends, at, "right") - 1
    curve = np.cumprod(1 - 1 / at_risk)[last]
    return curve, curve * np.sqrt(np.cumsum(1 / at_risk**2)[last])


@pytest.mark.parametrize("delayed", [False, True])
def test_the_mean_curve_stays_on_kaplan_meier_under_heavy_censoring(delayed):
    rng, n = np.random.default_rng(0), 60_000
    group, entry = rng.random(n) < 0.5, delayed * rng.uniform(-0.5, 0.5, n).clip(0)
    death, censoring = rng.weibull(1.2, n) * 2, np.minimum(entry + rng.exponential(0.6, n), 2)
    seen = death > entry
    time, event, entry = np.minimum(death, censoring)[seen], (death < censoring)[seen], entry[seen]
    model = estimator("survival", n_warmup=200).fit(
        group[seen, None], np.c_[time, event], entry=entry
    )
    assert (event.mean() < 0.3, model.sampler_) == (True, "surrogate")
    times = np.array([0.4, 0.75, 1, 1.5])
    expected, error = kaplan_meier(time, event, entry, times)
    # Both come from the same data, so they must be closer than either is to the truth.
    assert (
        np.abs(model.predict_survival([[True], [False]], times).mean.mean(0) - expected) < 2 * error
    ).all()


def test_zero_and_tied_times_and_a_period_with_no_event():
    y = outcome("survival").assign(time=lambda y: y.time - 1)
    y["event"] &= y.time != 2
    for baseline in ("smooth", "mean"):
        hazard = (
            estimator("survival", baseline=baseline, sampler="surrogate", n_warmup=200)
            .fit(X, y)
            .predict_hazard(X)
        )
        assert hazard.grid[0] == 0
        assert ((hazard.lower > 0) & (hazard.upper <= 1)).all()
        assert hazard.mean[:, 2].mean() < hazard.mean[:, 3].mean() / 2


def test_a_weight_of_k_is_k_copies(kind):
    weight, y = np.arange(N) % 3, outcome(kind)
    copies = np.repeat(np.arange(N), weight)
    weighted, repeated = (
        estimator(kind).fit(X, y, weight),
        estimator(kind).fit(X.iloc[copies], y.iloc[copies]),
    )
    np.testing.assert_allclose(weighted.predict_draws(X), repeated.predict_draws(X), atol=1e-5)
    assert weighted.waic_ == pytest.approx(repeated.waic_)


def test_halves_of_rows_add_up():
    twice, y = np.tile(np.arange(N), 2), outcome("survival")
    halves = estimator("survival").fit(X.iloc[twice], y.iloc[twice], np.full(2 * N, 0.5))
    same_draws(halves, fitted("survival", sampler="surrogate"))
    with pytest.raises(ValueError, match="needs whole sample_weight"):
        estimator("survival", sampler="latent").fit(X, y, np.full(N, 0.5))


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf])
def test_bad_weights_and_entries_name_their_rows(bad):
    y = outcome("survival")
    with pytest.raises(ValueError, match=r"sample_weight .* in rows 7 "):
        estimator("survival").fit(X, y, np.where(np.arange(N) == 7, bad, 1))
    with pytest.raises(ValueError, match="entry is after the exit time 'time' in rows 7 "):
        estimator("survival").fit(X, y, entry=np.where(np.arange(N) == 7, 99, 0))


def test_the_log_likelihood_counts_only_the_periods_after_entry(survival):
    y = pd.DataFrame({"time": [4, 4], "event": [True, False]})
    hazard = survival.predict_draws(X[:2])
    expected = (1 - hazard[..., 2]) * np.where(y.event, hazard[..., 3], 1 - hazard[..., 3])
    np.testing.assert_allclose(survival.log_likelihood(X[:2], y, entry=[2, 2]), np.log(expected))


@pytest.mark.slow
def test_both_samplers_have_one_posterior():
    models = [fitted("survival", sampler=s, **LONG) for s in ("latent", "surrogate")]
    assert [model.sampler_ for model in models] == ["latent", "surrogate"]
    assert_same_posterior(*(model.predict_draws(X[:2], latent=True) for model in models))


def test_a_stuck_chain_is_reported(survival):
    fit = copy.copy(survival._fit)
    fit.trace = lambda: {"block_acceptance": np.array([[0.8] * 50, [0.01] * 50])}
    assert "nearly stuck" in report.concerns(fit)[0]


@pytest.mark.slow
def test_separated_classes_are_fitted_or_reported(recwarn):
    model = estimator("classifier", sampler="surrogate", n_warmup=500, n_draws=200).fit(
        X, X.smokes, np.full(N, 50)
    )
    stuck = model.trace_["block_acceptance"].mean(1).min() < report.LOW_BLOCK_ACCEPTANCE
    print("blocks accepted", model.trace_["block_acceptance"].mean(1))
    assert stuck == any("nearly stuck" in str(warning.message) for warning in recwarn)
    assert model.score(X, X.smokes) == 1


@pytest.mark.slow
def test_a_long_tail_does_not_decide_the_risk_score():
    """The risk is the mean chance of an event by each period's end, the last counting a half."""
    X, rng = covariates(), np.random.default_rng(0)
    time = np.exp(rng.normal(size=len(X)) + X.smokes)
    model = estimator("survival").fit(X, np.c_[time, np.ones(len(X))])
    assert np.diff(model.grid_).max() > 10 * np.diff(model.grid_).min()
    lost, n = 1 - model.predict_survival(X).mean, len(model.grid_)
    np.testing.assert_allclose(model.predict(X), (lost.sum(1) - lost[:, -1] / 2) / n)

"""Continuous time, competing risks, spells, mean time alive and scikit-survival's protocol."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from tests.outcomes.test_periods import SHAPES, kaplan_meier, read, simulate
from tests.posterior.test_predictions import assert_summarises
from tests.reference import Z
from tests.tables import N, covariates, estimator, outcome, same_draws
from tsbart_jax import load

X, RNG = covariates(), np.random.default_rng(3)
CAUSE = RNG.choice(["relapse", "death", "alive"], N, p=[0.45, 0.3, 0.25])
CAUSES = ["relapse", "death"]
TIMES = {
    "discrete": outcome("survival").time,
    "continuous": outcome("survival").time - RNG.random(N),
}


def outcomes(clock, competing=False):
    return pd.DataFrame({"time": TIMES[clock], "event": CAUSE if competing else CAUSE != "alive"})


@functools.cache
def fit_to(clock, competing=False):
    grid = None if clock == "discrete" else [1, 2, 3, 3.5, 4.5, 6]
    return estimator("survival", grid=grid, causes=CAUSES if competing else None).fit(
        X, outcomes(clock, competing)
    )


def assert_waic_is_of(model, values, per_time=None, sd_of_y=0):
    """`values` are per period, as the trace is. Give `sd_of_y` if some rows have little noise."""
    # In float32 a fit is off by about 1e-6 sd(y), which a row's log likelihood has over its own sd.
    inverse_sds = np.sqrt(2 * np.pi) * np.exp(values)  # or less
    atol = Z * 1e-6 * sd_of_y * np.linalg.norm(inverse_sds, axis=-1).max()
    np.testing.assert_allclose(model.trace_["log_likelihood"], values.sum(-1), 1e-5, atol)
    values = values if per_time is None else per_time
    flat = values.reshape(-1, values.shape[-1])
    waic = -2 * (special.logsumexp(flat, 0, 1 / len(flat)) - flat.var(0, ddof=1)).sum()
    # Causes are scored apart, which leaves out the chance covariance of their independent draws.
    chance = flat.var(0).sum() / np.sqrt(len(flat)) if getattr(model, "causes", None) else 0
    assert model.waic_ == pytest.approx(waic, rel=1e-4, abs=chance)


def check_against_kaplan_meier(shape, *case, **settings):
    time, event, entry = simulate(shape, *case)
    table = pd.DataFrame({"x": np.arange(len(time)) % 2})
    model = estimator("survival", n_warmup=200, n_draws=100, **settings).fit(
        table, np.c_[time, event], entry=entry
    )
    times, curve = kaplan_meier(read(time, event, entry)[2])
    assert np.abs(model.predict_survival(table[:2], times).mean.mean(0) - curve).max() < 0.02


@pytest.mark.parametrize("sampler", ["auto", pytest.param("latent", marks=pytest.mark.slow)])
def test_the_mean_curve_follows_kaplan_meier(sampler):
    check_against_kaplan_meier("lognormal", False, True, True, 0, sampler=sampler)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", SHAPES)
def test_it_does_so_whatever_the_hazard(shape, seed):
    check_against_kaplan_meier(
        shape, *np.random.default_rng([seed, len(shape)]).random(3) < 0.5, seed
    )


@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize("clock", TIMES)
def test_the_trace_waic_and_mean_time_alive(clock, competing):
    model = fit_to(clock, competing)
    y = outcomes(clock, competing)
    assert_waic_is_of(model, model.log_likelihood(X, y), model.log_likelihood(X, y, per="time"))
    times = np.linspace(0, 5.5, 2201)
    area = integrate.cumulative_trapezoid(
        model.predict_survival(X[:2], times).mean, times, initial=0
    )
    np.testing.assert_allclose(
        model.predict_rmst(X[:2], times[::200]).mean, area[:, ::200], atol=2e-3
    )
    assert_summarises(model.predict_survival(X[:2]), np.cumprod(1 - model.predict_draws(X[:2]), -1))


@pytest.mark.parametrize("given", [None, 2.2])
@pytest.mark.parametrize("clock", TIMES)
def test_incidences_and_survival_sum_to_one_in_every_draw(clock, given):
    model = clone(fit_to(clock, True)).set_params(n_chains=1, n_draws=1)
    model, times = model.fit(X, outcomes(clock, True)), [0, 1, 2.2, 2.7, 4, 6]
    parts = [model.predict_incidence(X, cause, times, given=given).mean for cause in CAUSES]
    np.testing.assert_allclose(sum(parts) + model.predict_survival(X, times, given=given).mean, 1)
    assert (np.diff(parts) >= 0).all()
    alive = np.c_[np.ones(N), model.predict_survival(X).mean[:, :-1]]
    steps = alive * model.predict_hazard(X, cause="death").mean
    np.testing.assert_allclose(model.predict_incidence(X, "death").mean, np.cumsum(steps, 1))


@pytest.mark.parametrize("tied", [pytest.param(False, marks=pytest.mark.slow), True])
def test_mean_incidence_follows_aalen_johansen(tied):
    rng, n = np.random.default_rng(0), 6000
    waits = np.array([rng.exponential(9, n), rng.weibull(0.7, n) * 5, 6 * rng.weibull(3, n)])
    time, cause = np.ceil(waits.min(0)) if tied else waits.min(0), waits.argmin(0)
    table = pd.DataFrame({"x": np.arange(n) % 2})
    model = estimator("survival", causes=[2, 1], n_warmup=200, n_draws=100).fit(
        table, np.c_[time, cause]
    )
    times, number = np.unique(time, return_inverse=True)
    at_risk = np.cumsum(np.bincount(number)[::-1])[::-1]
    steps = np.array([np.bincount(number, cause == k) for k in (1, 2)]) / at_risk
    expected = np.cumsum(np.r_[1, np.cumprod(1 - steps.sum(0))[:-1]] * steps, axis=1)
    kept = np.flatnonzero(at_risk >= 50)[:: 1 if tied else 50]
    for k in (1, 2):
        ours = model.predict_incidence(table[:2], k, times[kept]).mean.mean(0)
        np.testing.assert_allclose(ours, expected[k - 1, kept], atol=0.02)


def test_competing_risks_tune_save_and_resume(tmp_path):
    y, settings = outcomes("discrete", True), {"causes": CAUSES, "kappa": [0.9, 1]}
    model = estimator("survival", **settings).fit(X, y, checkpoint=tmp_path / "fit")
    assert model.waic_ == model.tuning_.waic.min()
    same_draws(estimator("survival", **settings).fit(X, y, checkpoint=tmp_path / "fit"), model)
    assert_waic_is_of(longer := load(tmp_path / "fit").sample_more(5), longer.log_likelihood(X, y))


@pytest.mark.parametrize(
    ("causes", "message"),
    [
        (None, "'event' must be 0/1.*causes="),
        (["death"], "'event' has the values .* besides the causes"),
        ([*CAUSES, "deat"], "no events of the cause 'deat'"),
        (["death", "death"], "distinct"),
    ],
)
def test_bad_causes_are_named(causes, message):
    with pytest.raises(ValueError, match=message):
        estimator("survival", causes=causes).fit(X, outcomes("discrete", True))


def spells(clock, changed):
    """Each subject's follow-up, cut at a random time."""
    y, cut = outcomes(clock), TIMES[clock] * np.random.default_rng(0).uniform(0.1, 0.9, N)
    table = pd.concat([X, X.assign(smokes=~X.smokes) if changed else X], ignore_index=True)
    y = pd.concat([y.assign(time=cut, event=False), y], ignore_index=True)
    return (
        table,
        y,
        {"entry": np.r_[0 * cut, cut], "subject": np.tile([f"s{i}" for i in range(N)], 2)},
    )


@pytest.mark.parametrize("clock", TIMES)
def test_a_needless_cut_changes_nothing(clock):
    table, y, more = spells(clock, False)
    whole = fit_to(clock)
    model = estimator("survival", grid=whole.grid).fit(table, y, **more)
    same_draws(model, whole)
    assert model.waic_ == whole.waic_
    np.testing.assert_allclose(
        model.predict_survival(table, **more).upper, whole.predict_survival(X).upper
    )


@pytest.mark.parametrize("clock", TIMES)
def test_a_subject_is_waics_unit_and_gets_one_curve_along_their_path(clock):
    table, y, more = spells(clock, True)
    model = estimator("survival", grid=fit_to(clock).grid, n_chains=1, n_draws=2).fit(
        table, y, **more
    )
    values = model.log_likelihood(table, y, **more)
    assert_waic_is_of(model, values, model.log_likelihood(table, y, per="time", **more))
    assert values.shape == (1, 2, N)
    curves = model.predict_survival(table.iloc[[N, 5, 0]], entry=[3, 0, 0], subject=["b", "a", "b"])
    hazard = model.predict_draws(table.iloc[[N, 5, 0]])
    path = np.where(model.grid_ > 3, hazard[:, :, 0], hazard[:, :, 2])
    assert_summarises(curves, np.cumprod(1 - np.stack([path, hazard[:, :, 1]], 2), -1))
    assert curves.to_frame()["row"].unique().tolist() == ["b", "a"]


def test_bad_spells_name_their_subject():
    table, y, more = spells("continuous", True)
    with pytest.raises(ValueError, match="Spells overlap for the subject 's7'"):
        estimator("survival").fit(
            table, y, **more | {"entry": more["entry"] - 0.01 * (y.index == N + 7)}
        )
    with pytest.raises(ValueError, match="sample_weight changes for the subject 's7'"):
        estimator("survival").fit(table, y, 1 + (y.index == 7), **more)
    with pytest.raises(ValueError, match="needs entry="):
        estimator("survival").fit(table, y, subject=more["subject"])


def test_unequal_periods_are_drawn_as_rates(survival):
    curves = fit_to("continuous").predict_hazard(X[:1])
    ax = curves.plot()
    assert ax.get_ylabel() == "hazard rate per unit of time"
    rates = -np.log1p(-fit_to("continuous").predict_draws(X[:1])) / [1, 1, 1, 0.5, 1, 1.5]
    np.testing.assert_allclose(ax.lines[0].get_ydata()[1:], rates.mean((0, 1, 2)))
    assert survival.predict_hazard(X[:1]).plot().get_ylabel() == "hazard per period"
    plt.close("all")


@pytest.mark.parametrize(
    "scorer", ["integrated_brier_score", "concordance_index_ipcw", "cumulative_dynamic_auc"]
)
def test_scikit_survivals_scorers_work_in_a_search(scorer):
    from sksurv import metrics

    model, times = fit_to("continuous"), np.array([1.5, 2.5, 3.5])
    y = np.array(outcomes("continuous")[["event", "time"]].to_records(False))
    options = {"tau": 4} if scorer.endswith("ipcw") else {"times": times}
    wrapped = getattr(metrics, f"as_{scorer}_scorer")(
        estimator("survival", grid=model.grid), **options
    )
    search = GridSearchCV(
        wrapped, {"estimator__n_warmup": [40]}, cv=[(np.arange(N),) * 2], error_score="raise"
    )
    if scorer.startswith("integrated"):
        steps = np.array([function(times) for function in model.predict_survival_function(X)])
        assert search.fit(X, y).best_score_ == pytest.approx(
            -metrics.integrated_brier_score(y, y, steps, times)
        )
    else:
        assert search.fit(X, y).best_score_ > 0.55


def test_step_functions_are_the_mean_curves():
    model = fit_to("continuous")
    expected = model.predict_survival(X[:3], model.unique_times_).mean
    np.testing.assert_allclose(model.predict_survival_function(X[:3], return_array=True), expected)
    first = model.predict_cumulative_hazard_function(X[:3])[0]
    np.testing.assert_allclose(first(model.unique_times_), -np.log(expected[0]))
    assert first(0) == 0

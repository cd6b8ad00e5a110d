"""Calls that would give a wrong number say so. Their ordinary twins say nothing."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special
from sklearn.metrics import get_scorer, log_loss

from tests.misfits.test_advice import said, said_in_planning
from tests.storage.test_files import FILES
from tests.storage.test_release030 import TIMES
from tests.storage.test_release030 import X as OLD_X
from tests.tables import N, covariates, estimator, outcome
from tsbart_jax import TSBARTClassifier, TSBARTCounts, TSBARTRegressor, load
from tsbart_jax._misfits.residuals import Pairs

X, Y = covariates(), outcome("regressor")
SHORT = {"n_trees": 50, "n_chains": 2, "n_warmup": 300, "n_draws": 100, "random_state": 0}


def test_sorted_classes_are_the_same_model_in_the_scorers_order():
    y = pd.qcut(Y, 3, ["low", "mid", "high"])
    assert "sort_classes=True" in said(estimator("classifier").fit, X, y)
    kept, ordered = (estimator("classifier", sort_classes=s).fit(X, y) for s in (False, True))
    assert list(ordered.classes_) == ["high", "low", "mid"]
    chances = kept.predict_proba(X)
    np.testing.assert_array_equal(ordered.predict_proba(X), chances[:, [2, 0, 1]])
    np.testing.assert_array_equal(ordered.predict(X), kept.predict(X))
    right = log_loss(y.cat.codes, chances)
    assert get_scorer("neg_log_loss")(ordered, X, y) == pytest.approx(-right)


@pytest.mark.parametrize(("column", "value"), [("age", 300), ("age", -99), ("dose", 50)])
def test_a_covariate_far_outside_its_range(model, column, value):
    for rows in (X[:1], X):
        text = said(model.predict, rows.assign(**{column: np.r_[value, rows[column][1:]]}))
        assert f"column {column!r} has {value}" in text
    assert not said(model.predict, X.assign(age=X.age + 3))


def test_new_rows_of_a_long_tail_are_ordinary():
    from tsbart_jax._data.features import learn_feature
    from tsbart_jax._data.table import read_vector

    draws = np.random.default_rng(0).lognormal(0, 0.5, (500, 2, 400))
    n_warned = sum(
        bool(
            learn_feature(read_vector(old, "x"), np.ones(400)).far_values(
                read_vector(new[:100], "x")
            )
        )
        for old, new in draws
    )
    assert n_warned <= len(draws) / 50


def test_a_contrast_ignores_the_target_and_says_so(regressor):
    assert "'week'" in said(regressor.contrast, X.assign(week=8), X.assign(week=1))
    assert not said(regressor.contrast, X.assign(smokes=True), X.assign(smokes=False))


@pytest.mark.parametrize("method", ["to_arviz", "plot_fit", "log_likelihood", "score"])
def test_a_forgotten_entry(method, survival):
    call = getattr(load(FILES / "r030-times.tsbart"), method)
    assert "entry=" in said(call, OLD_X, TIMES)
    assert not said(call, OLD_X, TIMES, entry=TIMES.time / 2 * OLD_X.treated)
    assert not said(getattr(survival, method), X, outcome("survival"))


def cohorts(restart):
    """Sixty subjects in three schools, each with an age of their own, seen twice."""
    who = np.arange(N) // 2
    table = X.assign(week=np.arange(N) % 2, age=X.age.to_numpy()[who], school=who // 20)
    return table.assign(id=who % 20 if restart else who)


def test_labels_that_restart_show_in_the_covariates(kind):
    y = outcome(kind)
    if kind != "survival":
        text = said_in_planning(cohorts(True), y, kind, groups="id")
        assert "'id' seem to be reused" in text
        assert "join 'school'" in text
    assert not said_in_planning(cohorts(False), y, kind, groups="id")


@pytest.mark.slow
@pytest.mark.parametrize("restart", [False, True])
def test_labels_that_restart_show_in_the_errors(restart):
    rng, who = np.random.default_rng(0), np.arange(900) // 6
    table = pd.DataFrame(
        {"t": np.arange(900) % 6, "school": who // 30, "id": who % (30 if restart else 150)}
    )
    y = rng.normal(size=150)[who] + rng.normal(0, 0.7, 900)
    assert ("reused" in said(TSBARTRegressor("t", groups="id", **SHORT).fit, table, y)) == restart


@pytest.mark.slow
@pytest.mark.parametrize("persistence", [0, 0.8])
@pytest.mark.parametrize("make", [TSBARTRegressor, TSBARTCounts, TSBARTClassifier])
def test_noise_that_persists(make, persistence):
    rng, n = np.random.default_rng(0), 1500
    table = pd.DataFrame({"day": np.arange(n), "x": rng.random(n)})
    noise = signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], rng.normal(size=n))
    y = {
        TSBARTRegressor: table.x + noise,
        TSBARTCounts: rng.poisson(20 * np.exp(table.x + 0.3 * noise)),
        TSBARTClassifier: special.ndtr(noise) < 0.3 + 0.3 * table.x,
    }[make]
    assert ("correlated along 'day'" in said(make("day", **SHORT).fit, table, y)) == bool(
        persistence
    )
    if persistence:  # the remedy
        by_month = table.assign(month=table.day // 30)
        assert "correlated" not in said(make("day", groups="month", **SHORT).fit, by_month, y)


def test_one_long_tail_among_many_rows_is_not_called_wild():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"week": np.arange(1000) % 8, "x": 3 * rng.random(1000)})
    y = table.x + rng.normal(size=1000) + 8 * (table.index == 500)
    assert not said(estimator(n_warmup=150).fit, table, y)


@pytest.mark.slow
def test_the_summary_diagnoses_every_spread_and_effect():
    model = estimator(groups=["id", "school"], treatment="smokes", variance="smooth")
    said(model.fit, cohorts(False), Y)
    table = str(model.summary()).partition("R-hat")[2]
    for name in ("sigma at 1", "group_2_scale", "effect_group_scale", "average effect"):
        assert name in table


def test_a_few_new_rows_just_outside_the_targets_range_are_ordinary(regressor):
    assert not said(regressor.predict, X.assign(week=np.r_[8.5, X.week[1:]]))
    assert "outside" in said(regressor.predict, X.assign(week=X.week.mask(X.index == 0, 10)))
    assert "outside" in said(regressor.predict, X[:1].assign(week=8.5))


@pytest.mark.slow
def test_like_rows_at_one_value_of_a_skewed_target_are_no_series():
    rng = np.random.default_rng(0)
    size = rng.lognormal(7, 0.4, 300).round()
    table = pd.DataFrame({"size": size.repeat(5), "x": rng.random(1500)})
    y = table.x + rng.normal(size=300).repeat(5) + rng.normal(size=1500)
    assert "correlated" not in said(TSBARTRegressor("size", **SHORT).fit, table, y)


@pytest.mark.slow
@pytest.mark.parametrize("swings", ["noise", "cycle", "jump"])
def test_a_short_series_whose_mean_curve_takes_up_the_noise(swings):
    rng, day = np.random.default_rng(0), np.arange(365)
    table, noise = pd.DataFrame({"day": day, "x": rng.random(365)}), rng.normal(size=365)
    y = {
        "noise": signal.lfilter([0.45], [1, -0.9], noise),
        "cycle": 2 * np.sin(day / 5) + noise,
        "jump": 4 * (day > 150) + noise,
    }[swings]
    text = said(TSBARTRegressor("day", **SHORT).fit, table, y)
    assert ("correlated" in text) == (swings == "noise")


@pytest.mark.slow
@pytest.mark.parametrize("jump", [0, 6])
def test_errors_that_go_together_are_put_down_to_any_jump(jump, monkeypatch):
    """A jump's ripples only now and then pass the limit, so here the errors always do."""
    monkeypatch.setattr(Pairs, "within", lambda *_: Pairs(9, 0.5, 2))
    rng, day = np.random.default_rng(0), np.arange(365)
    y = np.sin(day / 40) + jump * (day > 150) + rng.normal(size=365)
    text = said(TSBARTRegressor("day", **SHORT).fit, pd.DataFrame({"day": day}), y)
    places = re.findall(r"abruptly near 'day' = (\d+)", text)
    assert [abs(int(place) - 150) < 5 for place in places] == [True] * bool(jump)
    assert ("correlated" in text) != bool(jump)


@pytest.mark.slow
@pytest.mark.parametrize("jump", [30, -1000])
def test_a_large_jump_is_not_taken_for_wild_values_and_its_remedy_works(jump):
    rng, day = np.random.default_rng(0), np.arange(365)
    X, model = pd.DataFrame({"day": day}), TSBARTRegressor("day", **SHORT)
    y = np.sin(day / 40) + jump * (day > 150) + rng.normal(size=365)
    text = said(model.fit, X, y)
    assert abs(float(re.search(r"abruptly near 'day' = (\d+)", text)[1]) - 150) < 5
    assert "wild" not in text
    assert "abruptly" not in said(model.fit, X.assign(after=day > 150), y)
    assert np.std(model.predict(X.assign(after=day > 150)) - y) < 1.5

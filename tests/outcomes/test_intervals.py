"""Interval censoring, against the survival curves that its likelihood is made of."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from tests.components.test_exposures import assert_trace_is_of
from tests.tables import N, covariates, estimator, outcome, same_draws
from tsbart_jax import load
from tsbart_jax._data.table import Table
from tsbart_jax._outcomes.survival.histories import kaplan_meier
from tsbart_jax._outcomes.survival.intervals.reading import read_intervals
from tsbart_jax._outcomes.survival.intervals.turnbull import turnbull

X, rng = covariates(), np.random.default_rng(0)
LOWER = rng.integers(0, 8, N) / 2
KIND = np.where(LOWER > 0, rng.choice(["exact", "interval", "censored"], N), "interval")
UPPER = LOWER + np.select(
    [KIND == "exact", KIND == "interval"], [0, rng.integers(1, 4, N) / 2], np.inf
)
y, ENTRY = pd.DataFrame({"from": LOWER, "to": UPPER}), np.where(LOWER > 2, 0.75, 0)


@functools.cache
def fitted():
    return estimator("survival", censoring="interval", grid=[1, 2, 3, 4, 5]).fit(X, y, entry=ENTRY)


def test_an_intervals_likelihood_is_the_fall_of_the_survival_curve():
    model = fitted()
    values = model.log_likelihood(X, y, entry=ENTRY)
    assert_trace_is_of(model, values)
    curves = np.insert(model.curve_draws(X, np.arange(1, 21) / 4), 0, 1, -1)
    entered, lower, upper = (
        curves[:, :, np.arange(N), (4 * t).clip(0, 20).astype(int)] for t in (ENTRY, LOWER, UPPER)
    )
    expected = np.log((lower - upper * (KIND == "interval")) / entered)
    np.testing.assert_allclose(
        values[..., KIND != "exact"], expected[..., KIND != "exact"], atol=1e-7
    )
    np.testing.assert_array_equal(
        model.log_likelihood(X, y.replace(np.inf, np.nan), entry=ENTRY), values
    )


def test_it_saves_continues_plots_and_scores(tmp_path):
    model = fitted()
    model.save(tmp_path / "model")
    longer = estimator("survival", censoring="interval", grid=model.grid, n_draws=35)
    same_draws(load(tmp_path / "model").sample_more(5), longer.fit(X, y, entry=ENTRY))
    assert "Turnbull" in model.plot_fit(X, y, entry=ENTRY).get_legend_handles_labels()[1]
    plt.close("all")
    risk, exact = model.predict(X), KIND == "exact"
    before = (UPPER[:, None] < LOWER) | ((UPPER[:, None] == LOWER) & ~exact)
    expected = (before * (risk[:, None] > risk)).sum() / before.sum()
    assert model.score(X, y, entry=0 * ENTRY) == pytest.approx(expected)


def test_exact_times_give_the_fit_of_right_censoring(survival):
    time, event = outcome("survival").to_numpy(float).T
    ends = np.c_[time, np.where(event, time, np.inf)]
    same_draws(estimator("survival", censoring="interval").fit(X, ends), survival)


def test_turnbull_is_kaplan_meier_for_exact_times_and_isotonic_for_one_visit():
    times, weight = np.linspace(0, 5, 41), 1.0 + np.arange(N) % 3
    exact = read_intervals(
        Table(X), np.c_[LOWER + 1, np.where(KIND == "censored", np.inf, LOWER + 1)], ENTRY * 2
    )
    np.testing.assert_allclose(
        turnbull(exact, weight, times), kaplan_meier(exact, weight, times), atol=1e-5
    )
    visit, had_it = np.repeat([1.0, 2, 3], 40), np.arange(N) % 40 < np.repeat([12, 8, 30], 40)
    once = read_intervals(Table(X), np.c_[visit * ~had_it, np.where(had_it, visit, np.inf)], None)
    np.testing.assert_allclose(
        turnbull(once, np.ones(N), np.array([1.0, 2, 3])), [0.75, 0.75, 0.25], atol=1e-4
    )


@pytest.mark.parametrize(
    ("ends", "settings", "more", "message"),
    [
        (y[["to", "from"]].clip(upper=9), {}, {}, "'from' is below the lower end 'to'"),
        (y.replace(0, np.nan), {}, {}, "lower end 'from' is missing.*such as 0"),
        (y - 1, {}, {}, "'from' is negative"),
        (y.assign(to=np.nan), {}, {}, "no events.*an event has an upper end"),
        (outcome("survival"), {}, {}, "leave censoring out"),
        (y, {}, {"entry": np.full(N, 3)}, "entry is not before"),
        (y, {"grid": [1, 2]}, {}, "after the last end point of grid"),
        (y, {"causes": [1, 2]}, {}, "does not work with causes"),
        (y, {}, {"entry": ENTRY, "subject": np.arange(N)}, "no subject="),
        (y, {}, {"sample_weight": np.linspace(0.5, 1.5, N)}, "fractional.*censoring='interval'"),
        (y, {"censoring": "right"}, {}, "set censoring='interval'"),
    ],
)
def test_bad_intervals_are_named(ends, settings, more, message):
    with pytest.raises(ValueError, match=message):
        estimator("survival", **{"censoring": "interval"} | settings).fit(X, ends, **more)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [None, "days", "dates"])
def test_one_visit_for_each_subject_with_groups_weights_and_a_treatment(unit):
    visit, weight = np.random.default_rng(1).integers(5, 400, N), 1 + np.arange(N) % 2
    had_it = np.random.default_rng(2).exponential(200, N) < visit
    ends = pd.DataFrame({"from": 1.0 * visit * ~had_it, "to": np.where(had_it, visit, np.nan)})
    ends = ends if unit is None else ends.apply(pd.to_timedelta, unit="D")
    ends = ends + pd.Timestamp("2020-01-01") if unit == "dates" else ends
    table = X.assign(site=np.arange(N) // 10)
    model = estimator("survival", censoring="interval", groups="site", treatment="smokes")
    model.fit(table, ends, weight)
    assert_trace_is_of(model, model.log_likelihood(table, ends).repeat(weight, 2))
    assert np.isfinite(model.average_effect(table).mean).all()

"""Inputs that could mislead get a warning, whose advice is right for them. Their twins get none."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest

from tests.tables import N, covariates, estimator, outcome
from tsbart_jax import DataWarning, Treatment
from tsbart_jax._data.table import Table
from tsbart_jax._fitting import report
from tsbart_jax._fitting.run import plan_one
from tsbart_jax._planning.outcome import settings_of
from tsbart_jax._posterior import diagnostics

X, Y = covariates(), outcome("regressor")
WHO = np.arange(N) // 8


def said(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        function(*arguments, **keywords)
    return " ".join(str(each.message) for each in raised if each.category is DataWarning)


def said_in_planning(X, y, kind="regressor", sample_weight=None, more=None, **settings):
    settings = settings_of(estimator(kind, **settings))
    return said(plan_one, settings, "test", Table(X), y, sample_weight, **more or {})


@functools.cache
def on_an_array():
    """The columns are the group, the arm, age and the target."""
    array = np.c_[WHO, X.smokes, X.age, X.week]
    model = estimator(target=3, groups=0, treatment=Treatment(1, propensity=0.4))
    said(model.fit, array, Y)
    return model, array


@pytest.mark.parametrize(
    ("method", "arguments", "read_as", "rival"),
    [
        ("predict_curves", (), "the target", "the groups"),
        ("ice", (2,), "the target", "the groups"),
        ("partial_dependence", (2,), "the target", "the groups"),
        ("predict_effect", (), "the target", "the groups (column 0), or the treatment"),
        ("average_effect", (), "the target", "the groups (column 0), or the treatment"),
        ("effect_draws", (), "the groups", "the treatment"),
    ],
)
def test_a_count_of_columns_with_two_readings(method, arguments, read_as, rival):
    model, array = on_an_array()
    short = array[:9, :3] if read_as == "the target" else array[:9, 1:]
    text = said(getattr(model, method), short, *arguments)
    assert f"read as lacking {read_as}" in text
    assert f"If it lacks {rival}" in text
    assert not said(getattr(model, method), array[:9], *arguments)


def test_the_released_reading_and_the_remedy_both_hold():
    model, array = on_an_array()
    with pytest.warns(DataWarning, match="NaN as the group"):
        short = model.predict_curves(array[:9, :3])
    np.testing.assert_array_equal(short.mean, model.predict_curves(array[:9]).mean)
    unknown = np.c_[np.full(9, np.nan), array[:9, 1:]]
    np.testing.assert_array_equal(model.predict(unknown), model.predict(array[:9, 1:]))
    assert not said(model.predict_curves, array[:9, 1:3])  # it can only lack both


@pytest.mark.parametrize(
    ("trained", "asked"),
    [("{}", "{:04}"), ("{}", "{}.0"), ("P{}", "p{} "), ("P{}", "P-00{}"), ("{}000", "{},000")],
)
def test_a_group_in_another_spelling(trained, asked):
    settings = settings_of(estimator(groups="id"))
    table = X.assign(id=[trained.format(k) for k in WHO + 1])
    design = plan_one(settings, "test", Table(table), Y, None).schema.design
    assert "'id' has new groups that look like" in said(
        design, Table(X.assign(id=[asked.format(k) for k in WHO + 1]))
    )
    assert not said(design, Table(X.assign(id=[asked.format(k) for k in WHO + 100])))
    assert "but has 'ID '" in said(design, Table(table.rename(columns={"id": "ID "})))


def test_one_group_in_two_spellings_in_training():
    spelt = [f"P{k}" if row % 8 else f"p0{k}" for row, k in enumerate(WHO)]
    assert "'id' has values that differ only" in said_in_planning(
        X.assign(id=spelt), Y, groups="id"
    )


def test_groups_of_one_row():
    table = X.assign(id=np.arange(N).clip(3))
    assert "116 have only one row" in said_in_planning(table, Y, groups="id")
    assert not said_in_planning(table, Y > 0, "classifier", np.full(N, 9), groups="id")
    assert not said_in_planning(X.assign(id=np.arange(N) // 2), Y, groups="id")


RNG = np.random.default_rng(0)
LARGE = pd.DataFrame({"week": np.arange(1000) % 8, "x": 3 * RNG.random(1000)})
NOISES = {
    "zero-heavy": (RNG.random(1000) < 0.2) * RNG.lognormal(2, 1, 1000),
    "nearly all zero": (RNG.random(1000) < 0.03) * RNG.lognormal(2, 1, 1000),
    "log-normal": LARGE.x + RNG.lognormal(0, 1.2, 1000),
    "to the left": LARGE.x - RNG.lognormal(0, 1.2, 1000),
    "a typo": LARGE.x + RNG.normal(size=1000) + 900 * (np.arange(1000) == 5),
    "wild on one side": LARGE.x + RNG.normal(size=1000) + 15 * (np.arange(1000) % 99 == 0),
}


@pytest.mark.parametrize("noise", NOISES)
def test_skew_is_told_from_wild_values(noise):
    normal, student = (
        said(estimator(errors=errors, n_warmup=150).fit, LARGE, NOISES[noise])
        for errors in ("normal", "student")
    )
    if noise in ("a typo", "wild on one side"):
        assert "set errors='student'" in normal
        assert "skew" not in normal + student
    else:
        assert "skewed" in normal
        assert "student" not in normal
        assert "not the mean" in student


@pytest.mark.parametrize("variance", ["smooth", "constant"])
def test_a_change_from_baseline_has_no_noise_at_baseline(variance):
    table = LARGE.assign(week=LARGE.week % 4 + 3)
    y = (table.week > 3) * (table.x + np.random.default_rng(1).normal(size=1000))
    text = said(estimator(variance=variance).fit, table, y)
    assert "the same in nearly every row where 'week' is 3," in text
    assert "Set variance" not in text


def test_zeros_by_chance_are_no_fixed_value():
    assert "the same in" not in said_in_planning(
        LARGE, NOISES["nearly all zero"], variance="smooth"
    )


@pytest.mark.parametrize("start", [0, 5])
def test_overlap_counts_only_those_at_risk(start):
    rng = np.random.default_rng(1)  # with the table's own seed, x would decide the arm
    arm = rng.random(1000) < 0.4
    entry = 1.0 * start * arm
    y = np.c_[entry + rng.integers(1, 21 - start * arm), rng.random(1000) < 0.5]
    text = said_in_planning(
        LARGE.assign(z=arm), y, "survival", more={"entry": entry}, treatment="z"
    )
    assert ("do not overlap where 'time' is from 1 to 5:" in text) if start else not text


DAYS = pd.date_range("2022-03-16 09:30", periods=N, freq="41D")


@pytest.mark.parametrize(
    "form",
    [
        *["%d %b %Y", "%B %d, %Y", "%b. %d %Y", "%d-%b-%y", "%d%b%Y", "%A, %d %B %Y", "%b %Y"],
        *["%dth of %B %Y", "%d. März %Y", "%d de enero de %Y", "%Y年%m月%d日", "%Y %b %d", "%Y-%m"],
        *["%Y%m%d", "%Y-W%W", "%m/%Y", "%d.%m.%Y %H:%M", "%a %b %d %H:%M:%S %Y", "%d%b%Y:%H:%M:%S"],
    ],
)
def test_dates_as_text_are_named_as_such(form):
    text = said_in_planning(X.assign(seen=list(DAYS.strftime(form))), Y)
    assert "'seen' looks like dates read as text" in text
    assert "an ID" not in text


@pytest.mark.parametrize("form", ["ward {}", "P{:04}", "site 1{}"])
def test_other_text_is_still_an_identifier(form):
    text = said_in_planning(X.assign(seen=[form.format(k) for k in range(N)]), Y)
    assert "looks like an ID" in text
    assert "dates" not in text


def test_a_target_of_dates_written_as_numbers():
    packed = X.assign(week=DAYS.strftime("%Y%m%d").astype(int))
    assert "dates written as numbers" in said_in_planning(packed, Y)


@pytest.mark.parametrize(("gap", "matters"), [(0.01, False), (0.3, True)])
def test_a_high_r_hat_is_either_a_concern_or_explained(gap, matters, regressor):
    rng, apart = np.random.default_rng(0), np.arange(4)[:, None] / 3
    noise = rng.normal(size=(4, 200))
    trace = {
        "probes": rng.normal(size=(4, 200, 20)),
        "sigma": 1 + gap * apart + 1e-3 * noise,
        "log_likelihood": noise,
    }
    spreads = {"sigma": diagnostics.Spread(diagnostics.Widens.NOISE, trace["sigma"])}
    table, notes = report._convergence(trace["probes"], spreads)
    assert [row[0] for row in table[3:]] == ["sigma"]
    assert "predictions depend only on that fit" in " ".join(str(regressor.summary()).split())
    assert any("by too little to matter" in note for note in notes) != matters
    assert (
        any("disagree on sigma" in text for text in diagnostics.concerns(trace, spreads)) == matters
    )


@pytest.mark.parametrize("gap", [0, 5])
def test_a_variance_forests_scale_counts_only_if_the_chains_fit_differently(gap):
    rng, one_chain = np.random.default_rng(0), np.array([[1], [0], [0], [0]])
    scale = 0.1 * rng.random((4, 500)) + 0.5 * one_chain
    trace = {"probes": rng.normal(size=(4, 500, 3))}
    trace["log_likelihood"] = rng.normal(size=(4, 500)) - gap * one_chain
    spreads = {"noise_spread": diagnostics.Spread(diagnostics.Widens.LOG_NOISE, scale)}
    spreads = diagnostics.without_idle_scales(spreads, trace["log_likelihood"])
    assert ("noise_spread" in "".join(diagnostics.concerns(trace, spreads))) == bool(gap)

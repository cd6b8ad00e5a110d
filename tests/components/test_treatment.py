"""Effects against the predictions that they compare, and the checks of a treatment."""

import functools
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special

from tests.outcomes.test_hazards import assert_waic_is_of
from tests.posterior.test_predictions import assert_summarises, curve_draws
from tests.reference import Z
from tests.tables import N, covariates, estimator, outcome, same_draws
from tsbart_jax import DataWarning, Treatment, TSBARTRegressor, load
from tsbart_jax._components.treatment.exposure import exposure_in
from tsbart_jax._data.table import Table
from tsbart_jax._planning.columns import learn_schema
from tsbart_jax._planning.outcome import settings_of
from tsbart_jax._running import scheduler

X = covariates()


@functools.cache
def treated(kind):
    return estimator(kind, treatment="smokes").fit(X, outcome(kind))


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.filterwarnings("ignore:Some untreated means")
def test_effects_compare_the_predictions_under_each_arm(kind, scale):
    model, compare = treated(kind), np.subtract if scale == "difference" else np.divide
    arms = np.array([curve_draws(model, kind, X[:20].assign(smokes=arm)) for arm in (True, False)])
    arms = np.cumprod(1 - arms, -1) if kind == "survival" else arms
    rows = X[:20].drop(columns="smokes")

    def check(result, draws):
        np.testing.assert_allclose(result.mean, draws.mean((0, 1)), rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(
            result.upper, np.quantile(draws, 0.975, (0, 1)), rtol=1e-6, atol=1e-9
        )

    check(model.predict_effect(rows, scale=scale), compare(*arms))
    check(model.average_effect(rows, scale=scale), compare(*arms.mean(3, keepdims=True)))
    by_city = model.average_effect(rows, scale=scale, by="city")
    check(
        by_city,
        compare(
            *np.stack(
                [arms[:, :, :, rows.city == city].mean(3) for city in ("Ayr", "Bath", "Cork")], 3
            )
        ),
    )
    assert by_city.to_frame().city.unique().tolist() == ["Ayr", "Bath", "Cork"]
    assert by_city.plot().lines[0].get_ydata()[0] == (scale == "ratio")
    expected_effect = (
        compare(*arms) if kind == "survival" else compare(*arms)[:, :, np.arange(20), rows.week - 1]
    )
    np.testing.assert_allclose(
        model.effect_draws(rows, scale), expected_effect, rtol=1e-6, atol=1e-9
    )
    plt.close("all")


def test_survivals_own_scales():
    model, arms = treated("survival"), [X[:5].assign(smokes=arm) for arm in (True, False)]
    assert_summarises(
        model.predict_effect(X[:5], scale="hazard_ratio"),
        np.divide(*map(model.predict_draws, arms)),
    )
    expected = np.subtract(*(model.predict_rmst(arm, [2.5, 6]).mean for arm in arms))
    np.testing.assert_allclose(model.predict_effect(X[:5], [2.5, 6], scale="rmst").mean, expected)


def test_it_scores_saves_continues_and_sums_up(kind, tmp_path):
    model = treated(kind)
    assert_waic_is_of(model, model.log_likelihood(X, outcome(kind)))
    model.save(tmp_path / "model")
    longer = estimator(kind, treatment="smokes", n_draws=35).fit(X, outcome(kind))
    same_draws(load(tmp_path / "model").sample_more(5), longer, X.assign(age=X.age + 1))
    draws = model.effect_draws(X)[..., 4] if kind == "survival" else model.effect_draws(X)
    assert f"{draws.mean():.4g}, 95% from" in str(load(tmp_path / "model").summary())
    assert "overlap" in str(model.summary())
    np.testing.assert_allclose(
        model.predict_draws(X[7:9]), model.predict_draws(X)[:, :, 7:9], atol=1e-12
    )


@pytest.mark.parametrize("propensity", [None, "chance", pytest.param(0.5, marks=pytest.mark.slow)])
def test_swapping_the_labels_flips_the_effect_and_nothing_else(propensity):
    table = X.assign(chance=special.expit((X.age - 30) / 9)) if propensity == "chance" else X
    other = table.assign(
        smokes=np.where(X.smokes, "no", "yes"),
        **{column: 1 - table[column] for column in table.columns[5:]},
    )
    first = estimator(treatment=Treatment("smokes", propensity=propensity)).fit(
        table, outcome("regressor")
    )
    second = estimator(treatment=Treatment("smokes", treated="yes", propensity=propensity)).fit(
        other, outcome("regressor")
    )
    np.testing.assert_allclose(second.effect_draws(other), -first.effect_draws(table), atol=1e-5)
    np.testing.assert_allclose(second.predict_draws(other), first.predict_draws(table), atol=1e-5)


@pytest.mark.parametrize(
    ("treatment", "change", "message"),
    [
        ("smokes", {"smokes": True}, "'smokes' has only one arm"),
        ("dose", {}, "'dose' is missing in rows"),
        ("city", {}, "'city' has 3 values"),
        ("city", {"city": ["a", "b"] * (N // 2)}, "'city' has the values 'a', 'b', so say which"),
        (Treatment("smokes", treated="y"), {}, "'smokes' has the values .* but treated='y'"),
        (Treatment("smokes", propensity="age"), {}, "propensity 'age' is outside 0 to 1"),
        ("week", {}, "'week' is both target and treatment"),
    ],
)
def test_a_bad_treatment_is_named(treatment, change, message):
    with pytest.raises(ValueError, match=message):
        estimator(treatment=treatment).fit(X.assign(**change), outcome("regressor"))


def test_bad_questions_are_named(regressor):
    with pytest.raises(ValueError, match="no treatment"):
        regressor.predict_effect(X)
    with pytest.raises(ValueError, match="scale must be"):
        treated("regressor").predict_effect(X, scale="rmst")
    with pytest.raises(ValueError, match="'smokes' is missing, or not one of"):
        treated("regressor").predict(X.assign(smokes=2))
    with pytest.raises(ValueError, match="propensity of the treatment 'smokes'"):
        Treatment("smokes", propensity=1.5)
    with pytest.warns(DataWarning, match="ratios are unstable"):
        treated("regressor").predict_effect(X, scale="ratio")


def confounded(n=1000):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc")).assign(
        week=rng.integers(0, 20, n)
    )
    chance = 0.05 + 0.9 * special.ndtr(table.a + table.b.abs() - 0.8)
    return table.assign(z=rng.random(n) < chance), chance, rng.normal(size=n)


def test_the_propensity_is_near_the_truth_and_never_sees_its_own_row():
    table, chance, _ = confounded()

    def estimate(table):
        settings = settings_of(estimator(treatment="z"))
        schema = learn_schema(settings, Table(table), 3, slice(None), np.ones(1000))
        arms = exposure_in(schema)
        chances = arms.derive(None, None, schema.encode(schema.match(Table(table)))).values
        return chances if arms.treated else 1 - chances

    first = estimate(table)
    assert np.abs(first - chance).mean() < 0.06
    second = estimate(table.assign(z=table.z ^ (table.index == 0)))
    assert second[0] == pytest.approx(first[0], abs=1e-6)
    assert np.abs(second - first).max() > 1e-3
    coarse = table.assign(a=table.a > 0, b=0, c=0)
    np.testing.assert_allclose(estimate(coarse), coarse.groupby("a").z.transform("mean"), atol=0.01)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("week >= 15", r"where 'week' is from 15 to 19: 2\d%"),
        ("c > 0.7", r"in the covariates: [23]\d%"),
        ("c > 9", None),
    ],
)
def test_arms_that_do_not_overlap_give_the_share_of_rows(monkeypatch, recwarn, where, message):
    monkeypatch.setattr(scheduler, "run", lambda *_: None)
    table, _, noise = confounded()
    estimator(treatment="z").fit(table.assign(z=table.z | table.eval(where)), noise)
    found = [str(warning.message) for warning in recwarn if warning.category is DataWarning]
    assert [bool(re.search(f"'z' do not overlap {message}", text)) for text in found] == [
        True
    ] * bool(message)


@pytest.mark.slow
def test_a_confounded_effect_is_recovered():
    table, _, noise = confounded(4000)
    effect = np.sin(table.week / 6) * (1 + (table.c > 0))
    y = table.a * (1 + table.week / 19) + table.b.abs() + table.z * effect + noise
    draws = TSBARTRegressor("week", treatment="z", random_state=0).fit(table, y).effect_draws(table)
    assert abs(draws.mean() - effect.mean()) < Z * draws.mean(-1).std()
    assert np.corrcoef(draws.mean((0, 1)), effect)[0, 1] > 0.9

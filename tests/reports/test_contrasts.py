"""Contrasts and averages, against the same sums done by hand on the curves' draws."""

import numpy as np
import pytest

from tests.tables import N, covariates, estimator, outcome

X = covariates()
SMOKING, NOT = X.assign(smokes=True), X.assign(smokes=False)
WEIGHT = np.arange(N) % 3


def assert_summarises(curves, draws, level=0.95):
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
    np.testing.assert_allclose(curves.mean, draws.mean((0, 1)), atol=1e-10)
    np.testing.assert_allclose([curves.lower, curves.upper], ends, atol=1e-10)


def test_the_draws_are_those_behind_the_curves(model, kind):
    curves = model.predict_survival if kind == "survival" else model.predict_curves
    assert_summarises(curves(X[:4], [2, 3.5], 0.8), model.curve_draws(X[:4], [2, 3.5]), 0.8)


def test_rows_against_their_own_references_or_against_one(model):
    ours, theirs = model.curve_draws(SMOKING), model.curve_draws(NOT)
    assert_summarises(model.contrast(SMOKING, NOT), ours - theirs)
    assert_summarises(model.contrast(SMOKING, NOT[7:8]), ours - theirs[:, :, 7:8])
    assert_summarises(model.contrast(SMOKING.to_numpy(), NOT.to_numpy()), ours - theirs)


@pytest.mark.parametrize("kind", ["classifier", "survival"])
def test_a_ratio_is_of_the_weighted_averages(model):
    ours, theirs = (
        np.average(model.curve_draws(rows), 2, WEIGHT, keepdims=True) for rows in (SMOKING, NOT)
    )
    odds = ours / (1 - ours) * (1 - theirs) / theirs
    for scale, draws in [("ratio", ours / theirs), ("odds_ratio", odds)]:
        found = model.contrast(SMOKING, NOT, scale=scale, average=True, sample_weight=WEIGHT)
        assert_summarises(found, draws)


def test_a_hazard_ratio_in_discrete_time_is_of_the_chances(survival):
    ratios = survival.predict_draws(SMOKING) / survival.predict_draws(NOT)
    assert_summarises(survival.contrast(SMOKING, NOT, scale="hazard_ratio"), ratios)


def test_a_centred_ice_is_a_contrast(regressor):
    ice = regressor.ice(X[:5], "smokes", values=[False, True], centered=True)
    np.testing.assert_allclose(ice.upper[:, 1], regressor.contrast(SMOKING[:5], NOT[:5]).upper)
    assert not ice.upper[:, 0].any()


def test_a_weight_is_that_many_rows(model):
    weighted = model.partial_dependence(X, "city", sample_weight=WEIGHT)
    repeated = model.partial_dependence(X.loc[X.index.repeat(WEIGHT)], "city")
    np.testing.assert_allclose(weighted.lower, repeated.lower)


@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # it has few trees
def test_an_effect_is_a_contrast_and_takes_weights():
    model = estimator(treatment="smokes").fit(X, outcome("regressor"))
    np.testing.assert_allclose(model.predict_effect(X).lower, model.contrast(SMOKING, NOT).lower)
    weighted = model.average_effect(X, by="city", sample_weight=WEIGHT)
    repeated = model.average_effect(X.loc[X.index.repeat(WEIGHT)], by="city")
    np.testing.assert_allclose(weighted.upper, repeated.upper)
    assert model.importance(X).mean[list(X).index("smokes")].all()
    with pytest.raises(ValueError, match="zero where 'city' is 'Ayr'"):
        model.average_effect(X, by="city", sample_weight=1.0 * (X.city != "Ayr"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reference": NOT[:2]}, "reference has 2 rows and X has 120"),
        ({"sample_weight": WEIGHT}, "Pass average=True"),
        ({"scale": "odds_ratio"}, "scale must be one of 'difference', 'ratio'"),
        ({"band": "joint"}, "band must be one of"),
        ({"cause": 1}, "cause= is for a model with causes"),
        ({"label": 1}, "label= is for a model with classes"),
    ],
)
def test_what_makes_no_sense_is_refused(regressor, arguments, message):
    with pytest.raises(ValueError, match=message):
        regressor.contrast(SMOKING, **{"reference": NOT} | arguments)


def test_grid_and_times_are_one_argument(survival):
    for method in (survival.predict_survival, survival.predict_rate, survival.importance):
        np.testing.assert_array_equal(method(X, grid=[2, 4]).mean, method(X, times=[2, 4]).mean)
    with pytest.raises(TypeError, match="two names for one argument"):
        survival.predict_rmst(X, [2], grid=[2])

"""Copies, a survey's weights and precisions."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.misfits.test_advice import said, said_in_planning
from tests.outcomes.test_hazards import assert_waic_is_of
from tests.reference import Z
from tests.tables import N, covariates, estimator, outcome, same_draws
from tsbart_jax import DataWarning, TSBARTRegressor, load

X, Y = covariates(), outcome("regressor")
WEIGHT = np.random.default_rng(0).lognormal(0, 0.5, N)


def weighted(weight, kind="regressor", **settings):
    model = estimator(kind, **settings)
    said(model.fit, X, outcome(kind), weight)
    return model


@functools.cache
def precise():
    return weighted(50 * WEIGHT, weight_type="precision")


def test_a_surveys_weights_are_doubted_as_copies(kind):
    y = outcome(kind)
    assert "weight_type='sampling'" in said_in_planning(X, y, kind, 3 * WEIGHT)
    assert not said_in_planning(X, y, kind, 3 * WEIGHT, weight_type="sampling")
    assert not said_in_planning(X, y, kind, np.ceil(3 * WEIGHT))


@pytest.mark.parametrize(
    "kind",
    ["regressor", *(pytest.param(k, marks=pytest.mark.slow) for k in ("classifier", "survival"))],
)
def test_sampling_weights_count_for_the_effective_number_of_rows(kind):
    model = weighted(1234.5 * WEIGHT, kind, weight_type="sampling")
    same_draws(model, weighted(np.float32(WEIGHT * WEIGHT.sum() / (WEIGHT @ WEIGHT)), kind))


def test_the_factor_of_precisions_does_not_matter():
    other = weighted(WEIGHT / 4, weight_type="precision")
    np.testing.assert_allclose(other.predict(X), precise().predict(X), atol=1e-3)


def test_a_precision_divides_a_rows_variance(tmp_path):
    precise().save(tmp_path / "model")
    model = load(tmp_path / "model")
    sd = model.trace_["sigma"][..., None] / np.sqrt(WEIGHT / WEIGHT.mean())
    expected = stats.norm(model.predict_draws(X), sd).logpdf(Y.to_numpy())
    found = model.to_arviz(X, Y, sample_weight=50 * WEIGHT).log_likelihood["y"]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert_waic_is_of(model, expected)


def test_precisions_are_for_the_regressor():
    with pytest.raises(ValueError, match="weight_type"):
        estimator("classifier", weight_type="precision").fit(X, outcome("classifier"), WEIGHT)


def test_loo_leaves_out_one_copy_at_a_time():
    copies = np.arange(N) % 3
    model = weighted(copies)
    found = model.to_arviz(X, Y, sample_weight=copies).log_likelihood["y"].to_numpy()
    np.testing.assert_allclose(found, model.log_likelihood(X, Y).repeat(copies, -1))
    assert_waic_is_of(model, found)
    with pytest.warns(DataWarning, match="fitted with sample_weight"):
        model.to_arviz(X, Y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{}, {"errors": "student"}, {"variance": "smooth"}, {"variance": "forest"}], ids=str
)
def test_precise_rows_decide_the_mean_and_all_rows_the_noise(settings):
    """With one true mean, the best estimate is the weighted one, whose error is known."""
    rng, n = np.random.default_rng(0), 1000
    table = pd.DataFrame({"t": np.arange(n) % 5, "x": np.arange(n) % 2})
    precision = 10 ** rng.uniform(-1, 1, n)
    y = rng.normal(size=n) / np.sqrt(precision)
    model = TSBARTRegressor("t", weight_type="precision", n_trees=20, random_state=0, **settings)
    mean = model.fit(table, y, precision).predict_draws(table) @ precision / precision.sum()
    error = 1 / np.sqrt(precision.sum())
    assert abs(mean.mean() - np.average(y, weights=precision)) < error
    assert abs(np.log(mean.std() / error)) < Z / np.sqrt(2 * n)

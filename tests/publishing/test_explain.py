"""Shapley values, against their definition: every coalition, predicted the plain way."""

import itertools
import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from tests.components import test_exposures
from tests.tables import QUICK, N, covariates, estimator, outcome
from tsbart_jax import Treatment, TSBARTCounts
from tsbart_jax._reports import shapley

X, y = covariates(), outcome("regressor")
ROWS, REFERENCE, WEEK = X.iloc[[3, 50]], X.iloc[10:15], 3
pytestmark = pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # of mixed rows


def brute_force(model, rows, reference, names):
    """(row, column, draw), at the third week, which is also survival's third period."""
    pairs = list(itertools.product(range(len(rows)), range(len(reference))))
    ours, theirs = (
        table.iloc[list(index)].reset_index(drop=True)
        for table, index in zip((rows, reference), zip(*pairs, strict=True), strict=True)
    )
    worth = {}
    for held in itertools.product([0, 1], repeat=len(names)):
        mixed = theirs.assign(**{n: ours[n] for n, own in zip(names, held, strict=True) if own})
        draws = model.predict_draws(mixed if "week" in names else mixed.assign(week=WEEK), True)
        draws = draws[..., WEEK - 1] if draws.ndim == 4 else draws
        worth[held] = draws.reshape(-1, len(rows), len(reference)).mean(-1).T
    values = np.zeros((len(names), *worth[held].shape))
    for held, k in itertools.product(worth, range(len(names))):
        if not held[k]:
            gain = worth[(*held[:k], 1, *held[k + 1 :])] - worth[held]
            values[k] += gain / len(names) / math.comb(len(names) - 1, sum(held))
    return values.swapaxes(0, 1)


def assert_explained(model, rows=ROWS, reference=REFERENCE):
    found = model.explain(rows, reference, [WEEK], level=0.8)
    expected = brute_force(model, rows, reference, list(found.values))
    assert expected.std() > 1e-3
    np.testing.assert_allclose(found.mean[..., 0], expected.mean(-1), atol=1e-6)
    np.testing.assert_allclose(found.upper[..., 0], np.quantile(expected, 0.9, axis=-1), atol=1e-6)


def test_the_values_are_those_of_brute_force(model):
    assert_explained(model)


def test_regions_with_too_many_players_to_tabulate(regressor, monkeypatch):
    monkeypatch.setattr(shapley, "MOST_TABULATED", 1)
    assert_explained(regressor)


@pytest.mark.parametrize("column", ["city", "age"])
def test_with_an_estimated_propensity_they_sum_to_the_latent(column):
    model = test_exposures.fitted("regressor", column)
    found, grid = model.explain(ROWS, REFERENCE, [2, 5.5]), [2, 5.5]
    assert list(found.values) == ["age", "city", "smokes", "dose", "propensity"]
    ours, theirs = (model.predict_curves(rows, grid).mean for rows in (ROWS, REFERENCE))
    np.testing.assert_allclose(found.mean.sum(1), ours - theirs.mean(0), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["treatment", "groups", "both", "counts"])
def test_with_a_treatment_groups_or_an_exposure(case):
    table = X.assign(site=np.arange(N) // 12, score=np.linspace(0.2, 0.8, N)).drop(columns="dose")
    settings = {"treatment": Treatment("smokes", propensity="score")} if case != "groups" else {}
    settings |= {"groups": "site"} if case != "treatment" else {}
    if case == "counts":
        counts = np.random.default_rng(0).poisson(np.exp(y / 2))
        model = TSBARTCounts(target="week", **QUICK | settings).fit(table, counts)
    else:
        model = estimator(**settings).fit(table, y + table.smokes * (1 + table.site % 2))
    assert_explained(model, table.iloc[[3, 50]], table.iloc[8:100:20])


def test_the_default_reference_is_of_training_rows(regressor):
    found, whole = (regressor.explain(ROWS, rows, [WEEK]).mean.sum(1) for rows in (None, X))
    error = regressor.predict(X.assign(week=WEEK)).std() / np.sqrt(100)
    np.testing.assert_allclose(found, whole, atol=4 * error)


def test_the_plot_has_one_rows_largest_contributions_first(regressor):
    found = regressor.explain(ROWS, REFERENCE, [WEEK])
    order = found.values[np.argsort(-np.abs(found.mean[1, :, 0]))]
    assert [label.get_text() for label in found.plot(row=1).get_yticklabels()] == list(order)
    assert len(regressor.explain(ROWS, REFERENCE).plot().figure.axes) == 4
    assert isinstance(found.to_frame(), pd.DataFrame)
    plt.close("all")

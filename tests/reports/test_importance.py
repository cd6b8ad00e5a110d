import numpy as np
import pandas as pd
import pytest

from tests.reference import Z
from tests.tables import N, covariates
from tsbart_jax import TSBARTRegressor
from tsbart_jax._reports import importance

X = covariates()


@pytest.mark.parametrize("kind", ["regressor", "classifier"])
def test_it_is_the_spread_of_the_mean_latent_under_a_swap(model):
    rows, partners = importance._pairs(np.ones(N))
    ours = X.iloc[rows].assign(week=3)
    found = model.importance(X, grid=[3])
    for place, name in enumerate(X.columns[1:], 1):
        swapped = ours.assign(**{name: X[name].to_numpy()[partners]})
        moved = model.predict_draws(swapped, latent=True) - model.predict_draws(ours, latent=True)
        assert found.mean[place, 0] == pytest.approx(np.sqrt(np.mean(moved.mean((0, 1)) ** 2)))


def test_it_follows_the_order_of_the_columns(model, kind):
    table = X.assign(other=1)[["dose", "other", "week", "smokes", "city", "age"]]
    found, plain = model.importance(table), model.importance(X)
    np.testing.assert_array_equal(found.mean[[5, 4, 3, 0]], plain.mean[1:])
    assert not found.upper[1].any()
    assert found.upper[2].any() == (kind == "survival")  # else it is the target
    assert list(found.to_frame()["column"].unique()) == list(table)


def test_rows_are_drawn_in_proportion_to_their_weights(regressor):
    rows = importance._pairs(weight := np.array([0, 1, 3, 0, 4.0]))[0]
    np.testing.assert_allclose(np.bincount(rows), weight / 8 * len(rows), atol=1)
    in_one_city = regressor.importance(X, sample_weight=1.0 * (X.city == "Ayr"))
    assert not in_one_city.mean[list(X).index("city")].any()
    with pytest.raises(ValueError, match="only one that counts"):
        regressor.importance(X[:1])


def test_thinned_draws_are_every_few_of_them_all(model):
    np.testing.assert_allclose(model._posterior(15).draws(X), model.predict_draws(X)[:, ::4])


@pytest.mark.slow
def test_idle_columns_stand_apart_from_a_weak_one_whatever_their_levels():
    rng, n = np.random.default_rng(0), 2000
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=["fades", "weak", "idle"])
    table = table.assign(site=pd.Categorical(rng.integers(0, 40, n)), t=np.arange(n) % 8)
    y = table.fades * (1 - table.t / 7) + 0.2 * table.weak + rng.normal(size=n)
    found = TSBARTRegressor("t", random_state=0).fit(table, y).importance(table)
    error = np.sqrt(2 * 8 / n)  # of a slope at one value of t, times the root of 2
    np.testing.assert_allclose(found.mean[0], np.sqrt(2) * np.linspace(1, 0, 8), atol=Z * error)
    assert found.mean[2:].mean(1).max() < found.mean[1].mean() / 2

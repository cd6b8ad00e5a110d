import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.outcomes.test_hazards import assert_waic_is_of
from tests.tables import N, covariates, estimator, outcome, same_draws
from tsbart_jax import DataWarning, load

X, LEVELS = covariates(), ["low", "middle", "high"]
ORDERED = pd.qcut(outcome("regressor"), [0, 0.25, 0.6, 1], LEVELS)
PLAIN = ORDERED.astype(str)


@functools.cache
def fitted():
    return estimator("classifier").fit(X, PLAIN)


def test_every_draws_probabilities_sum_to_one():
    model = fitted()
    draws = model.predict_draws(X)
    assert draws.shape == (2, 30, N, 3)
    np.testing.assert_allclose(draws.sum(-1), 1)
    np.testing.assert_allclose(model.predict_proba(X), draws.mean((0, 1)))
    of_truth = draws[:, :, np.arange(N), np.searchsorted(model.classes_, PLAIN)]
    # A chance that is nearly 1 has been rounded before its logarithm is taken.
    np.testing.assert_allclose(model.log_likelihood(X, PLAIN), np.log(of_truth), atol=2**-52)
    assert model.score(X, PLAIN) > 0.55
    assert len(model.plot_fit(X, PLAIN).get_legend().get_texts()) == 3


def test_curves_need_a_label():
    model = fitted()
    np.testing.assert_allclose(sum(model.curve_draws(X, label=name) for name in LEVELS), 1)
    np.testing.assert_allclose(
        sum(model.contrast(X, X[:1], label=k).mean for k in LEVELS), 0, atol=1e-9
    )
    with pytest.raises(ValueError, match="pass label="):
        model.predict_curves(X)
    with pytest.raises(ValueError, match="label must be one of 'high', 'low', 'middle'"):
        model.ice(X, "age", label="medium")


def test_renaming_unordered_classes_changes_nothing():
    renamed = estimator("classifier").fit(X, PLAIN.map({"low": 1, "middle": 2, "high": 3}))
    np.testing.assert_array_equal(
        renamed.predict_draws(X), fitted().predict_draws(X)[..., [1, 2, 0]]
    )


@pytest.mark.filterwarnings("ignore:.*sort_classes")
def test_ordered_classes_keep_their_order(tmp_path):
    model = estimator("classifier").fit(X, ORDERED)
    assert list(model.classes_) == LEVELS
    same_draws(
        estimator("classifier").fit(X, pl.Series(PLAIN.tolist(), dtype=pl.Enum(LEVELS))), model
    )
    model.save(tmp_path / "model")
    longer = estimator("classifier", n_draws=35).fit(X, ORDERED)
    same_draws(load(tmp_path / "model").sample_more(5), longer)


def test_a_small_class_is_named_and_a_continuous_response_refused():
    with pytest.warns(DataWarning, match="under 10 rows: 'hihg'"):
        estimator("classifier").fit(X, PLAIN.mask(X.index == 0, "hihg"))
    with pytest.raises(ValueError, match="looks continuous"):
        estimator("classifier").fit(X, outcome("regressor"))


def test_events_out_of_trials_are_two_weighted_rows():
    trials = 1 + np.arange(N) % 4
    events = np.random.default_rng(0).binomial(trials, 0.2 + 0.5 * X.smokes)
    both, happened = pd.concat([X, X], ignore_index=True), np.repeat([True, False], N)
    weight = np.r_[events, trials - events]
    model = estimator("classifier").fit(both, happened, weight)
    rows = both.index.repeat(weight)
    assert_waic_is_of(model, model.log_likelihood(both.loc[rows], happened[rows]))
    one_by_one = estimator("classifier").fit(both.loc[rows], happened[rows])
    np.testing.assert_allclose(model.predict_draws(X), one_by_one.predict_draws(X), atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # it has few trees
def test_with_groups_a_treatment_and_tuning():
    table = X.assign(who=X.index // 8)
    model = estimator("classifier", groups="who", treatment="smokes", kappa=[0.9, 1])
    model.fit(table, PLAIN)
    np.testing.assert_allclose(model.predict_draws(X).sum(-1), 1)
    np.testing.assert_allclose(sum(model.effect_draws(X, label=k) for k in LEVELS), 0, atol=1e-9)
    assert "average effect on P(middle)" in str(model.summary())

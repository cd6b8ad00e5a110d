"""Trees that choose their own smoothness."""

import numpy as np
import pandas as pd
import pytest

from tests.tables import covariates, estimator, outcome
from tsbart_jax import Prior, TSBARTRegressor, mcmc


@pytest.mark.parametrize(
    ("settings", "adapts"),
    [
        ({}, True),
        ({"kappa": 3}, True),
        ({"kappa": [1, 2]}, False),
        ({"kernel": "matern32"}, False),
        ({"prior": Prior(learn_level=False)}, False),
        ({"prior": Prior(learn_eta=False)}, False),
        ({"prior": Prior(adaptive=False)}, False),
        ({"prior": Prior(adaptive=True), "kernel": "matern32"}, True),
    ],
    ids=str,
)
def test_when_it_is_on(settings, adapts):
    if np.iterable(settings.get("kappa")):
        terms = estimator(**settings).fit(covariates(), outcome("regressor"))._fit.candidate.terms
    else:
        terms = mcmc.prepare(estimator(**settings), covariates(), outcome("regressor"))._inner.terms
    assert ("rough" in terms, bool(terms["forest"].bands)) == (adapts, adapts)


def test_the_rough_forest_is_traced(model):
    assert model.trace_["rough_scale"].shape == model.trace_["scale"].shape
    assert "rough trees" in str(model.summary())


@pytest.mark.slow
def test_one_covariates_sharp_shape_is_not_flattened():
    rng, n = np.random.default_rng(0), 2000
    X = pd.DataFrame({"a": rng.normal(size=n), "c": rng.random(n) < 0.3, "t": np.arange(n) % 20})
    truth = X.a / 2 + 1.2 * X.c * np.sin(X.t)
    y = truth + rng.normal(size=n)
    ours, plain = (
        TSBARTRegressor("t", warp="none", prior=Prior(adaptive=adaptive), random_state=0).fit(X, y)
        for adaptive in (True, False)
    )
    assert np.std(ours.predict(X) - truth) < 0.7 * np.std(plain.predict(X) - truth)
    assert truth.between(*ours.predict_interval(X).T).mean() > 0.92

"""Weights that are not counts, and noise that is tiny beside the signal."""

import numpy as np
import pandas as pd
import pytest

from tests.tables import N, covariates, estimator, outcome
from tsbart_jax import DataWarning
from tsbart_jax._mcmc.surrogate import TEST
from tsbart_jax._outcomes.probit.surrogate import Surrogate


@pytest.mark.parametrize(
    ("weight", "message"), [(1 / N, "prior will outweigh"), (900, "too narrow")]
)
def test_weights_that_are_hardly_counts_say_how_to_rescale(kind, weight, message, monkeypatch):
    monkeypatch.setattr("tsbart_jax._running.scheduler.run", lambda *_: None)
    with pytest.warns(DataWarning, match=rf"sample_weight sums to .*{message}.*weight_type="):
        estimator(kind).fit(covariates(), outcome(kind), np.full(N, weight))


@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")
@pytest.mark.parametrize(
    ("weight", "noise"),
    [
        (1, 0),
        pytest.param(1e6, 0, marks=pytest.mark.slow),
        pytest.param(2500, 0.4, marks=pytest.mark.slow),
        pytest.param(1e6, 0.4, marks=pytest.mark.slow),
    ],
)
def test_tiny_noise_and_huge_weights_give_sane_predictions(weight, noise):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"week": rng.uniform(0, 10, 600), "a": rng.normal(size=600)})
    y = np.sin(X.week / 2) * (1 + (X.a > 0)) + noise * rng.normal(size=600)
    model = estimator(n_trees=50, n_warmup=300).fit(X[:300], y[:300], np.full(300, weight))
    errors = np.abs(model.predict(X[300:]) - y[300:])
    # Huge weights ask for an interpolation, which errs by a few times the noise. That includes the
    # shift of t to its bin's mean: up to 0.02, on a slope of up to 1.
    assert np.median(errors) < (0.02 if weight == 1 else 3 * (noise + 0.02))


@pytest.mark.parametrize("n_warmup", range(12))
def test_no_warm_up_leaves_the_surrogates_test_off(n_warmup):
    pauses = Surrogate.pauses(None, n_warmup)
    assert not pauses or pauses[-1] / n_warmup >= TEST

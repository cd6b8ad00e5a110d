"""The part of the tests that CI also runs on the oldest versions allowed."""

import numpy as np

from tests.tables import covariates, outcome, same_draws
from tsbart_jax import load


def test_fit_predict_and_save(model, kind, tmp_path):
    assert model.score(covariates(), outcome(kind)) > 0.5
    assert np.isfinite(model.ice(covariates()[:2], "city").to_frame()["mean"]).all()
    model.save(tmp_path / "model")
    same_draws(load(tmp_path / "model"), model)

"""Release 0.1's files, made with commit e778a97 from synthetic data. Never remake them."""

import json
import pickle
import shutil
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import _cubic, _interpolate

from tests.storage.resuming import assert_goes_on
from tests.storage.test_files import FILES
from tsbart_jax import Prior, SamplingWarning, TSBARTRegressor, TSBARTSurvival, kernels, load

DATA = pd.read_csv(FILES / "v1-training.csv")
X = DATA[["week", "city"]].assign(band=pd.cut(DATA.age, [20, 30, 40, 50, 60]))
TIMES, EXPECTED = DATA[["time", "event"]], json.loads((FILES / "v1-expected.json").read_text())
SETTINGS = {"n_trees": 3, "n_chains": 2, "n_warmup": 10, "n_draws": 6, "random_state": 0}
ROUNDING = 1e-4  # of float32 over a few sweeps, on another machine


@pytest.fixture(autouse=True)
def older_scipy(monkeypatch):
    """The pickles hold a cached spline of SciPy 1.18, which the migration throws away."""
    if not hasattr(_interpolate, "_PPoly"):
        blank = type("Blank", (), {"__setstate__": lambda *_: None})
        monkeypatch.setattr(_interpolate, "_PPoly", blank, raising=False)
        monkeypatch.setattr(_cubic, "CubicSpline", blank)


def pickled():
    return pickle.loads((FILES / "v1-models.pickle").read_bytes())


@pytest.mark.parametrize(
    "name", ["tuned", "surrogate", "rounded", "classifier", "survival", "plain"]
)
def test_it_predicts_and_continues_as_that_release_did(name, tmp_path):
    path, expected = FILES / f"v1-{name}.tsbart", EXPECTED[name]
    model = load(path) if name in ("tuned", "surrogate") else pickled()[name]
    model.save(tmp_path / "new")
    for model in (model, load(tmp_path / "new")):  # noqa: B020
        np.testing.assert_allclose(model.predict_draws(X[:5]), expected["draws"], rtol=1e-9)
        assert model.waic_ == expected["waic"]
        assert "R-hat" in str(model.summary())
    whole = np.concatenate([expected["draws"], expected["continued"]], 1)
    assert_goes_on(load(tmp_path / "new"), model.sample_more(2), X[:5], whole, ROUNDING)


def test_survival_keeps_its_periods_and_their_rule():
    model, expected = load(FILES / "v1-surrogate.tsbart"), EXPECTED["surrogate"]
    np.testing.assert_allclose(model.predict_survival(X[:5], [1, 2.5]).mean, expected["survival"])
    np.testing.assert_allclose(model.predict(X[:5]), expected["risk"])
    np.testing.assert_allclose(
        model.log_likelihood(X, TIMES).mean((0, 1))[:9], expected["log_likelihood"]
    )


def test_all_else_that_was_pickled():
    things = pickled()
    assert things["unfitted"].get_params() == TSBARTSurvival(prior=Prior(power=1)).get_params()
    assert things["rounded"].kernel == kernels.Matern52()
    assert things["rounded"].tuning_.kappa.tolist() == [0.75, 1]
    curves = joblib.load(FILES / "v1-plain.joblib").predict_curves(X[:5])
    pd.testing.assert_frame_equal(things["curves"].to_frame(), curves.to_frame())
    assert "TSBARTRegressor" in str(things["summary"])


@pytest.mark.parametrize(
    ("name", "model", "y"),
    [
        ("checkpoint", TSBARTRegressor("week", prior=Prior(base=0.9), **SETTINGS), DATA.y),
        ("survival-checkpoint", TSBARTSurvival(**SETTINGS), TIMES),
    ],
)
def test_a_checkpoint_resumes_under_its_own_model_and_says_so_once(name, model, y, tmp_path):
    path = shutil.copy(FILES / f"v1-{name}.tsbart", tmp_path / "fit")
    before = load(path)
    assert not before.complete_
    with pytest.raises(ValueError, match="other data"):
        model.fit(X, y[::-1].reset_index(drop=True), checkpoint=path)
    with warnings.catch_warnings(record=True, action="always") as raised:
        for _ in range(2):
            model.fit(X, y, checkpoint=path)
    assert_goes_on(before, model, X[:5], EXPECTED[name]["draws"], ROUNDING)
    assert [w.category for w in raised if "release 0.1" in str(w.message)] == [SamplingWarning]

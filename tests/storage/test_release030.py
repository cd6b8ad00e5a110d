"""What release 0.3.0, commit 2c68181, saved and pickled from synthetic data. Never remake them."""

import json
import pickle
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

from tests.storage.resuming import assert_goes_on
from tests.storage.test_files import FILES
from tests.storage.test_version1 import DATA, ROUNDING, SETTINGS
from tsbart_jax import (
    Treatment,
    TSBARTClassifier,
    TSBARTCounts,
    TSBARTRegressor,
    TSBARTSurvival,
    load,
    mcmc,
)

X = DATA[["week", "age", "city"]].assign(site=DATA.index // 30, treated=DATA.index % 5 < 2)
TIMES = pd.DataFrame({"time": DATA.time + DATA.index / 100, "event": DATA.event})
NAMES = ["times", "relapses", "sites", "grades", "effect"]

pytestmark = pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # they have three trees


def fitted(name, **saved):
    """As the files were made."""
    if name == "times":
        model = TSBARTSurvival(n_jobs=1, **SETTINGS)
        return model.fit(X, TIMES, entry=TIMES.time / 2 * X.treated, **saved)
    if name == "relapses":
        start = DATA.index % 3
        y = pd.DataFrame({"stop": start + 1, "event": (DATA.y > 0.5) * (1 + (start == 2))})
        model = TSBARTSurvival(causes=[1, 2], **SETTINGS)
        return model.fit(X, y, entry=start, subject=DATA.index // 3)
    if name == "sites":
        return TSBARTCounts("week", groups="site", **SETTINGS).fit(X, (DATA.y**2).round())
    if name == "grades":
        return TSBARTClassifier("week", **SETTINGS).fit(X, pd.qcut(DATA.y, 3, list("cab")))
    model = TSBARTRegressor("week", groups="site", treatment=Treatment("treated"), **SETTINGS)
    return model.fit(X, DATA.y, sample_weight=1 + DATA.index % 2)


def reported(model):
    return {"draws": model.predict_draws(X[:4]), "waic": model.waic_}


@pytest.fixture(scope="module")
def expected():
    return json.loads((FILES / "r030-expected.json").read_text())


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((FILES / "r030-objects.pickle").read_bytes())


@pytest.mark.parametrize("name", NAMES)
def test_a_file_predicts_and_scores_as_it_did(name, expected):
    for key, found in reported(load(FILES / f"r030-{name}.tsbart")).items():
        np.testing.assert_allclose(found, expected[name][key], rtol=1e-6, atol=1e-9)


def test_pickled_estimators_open(pickled, expected):
    draws = pickled["fitted"].predict_draws(X[:4])
    np.testing.assert_allclose(draws, expected["grades"]["draws"], rtol=1e-6)
    assert pickled["unfitted"].get_params() == TSBARTClassifier("week", n_trees=3).get_params()


def test_pickled_results_open(pickled):
    for name in ("ratio", "hazard", "ice"):
        assert len(pickled[name].to_frame()) == pickled[name].mean.size
        assert pickled[name].plot().lines
    assert "R-hat" in str(pickled["summary"])
    assert pickled["tuning"].plot().lines
    assert 0 < pickled["steps"][0](3.0) < 1


@pytest.mark.parametrize("name", ["regression", pytest.param("survival", marks=pytest.mark.slow)])
def test_the_samplers_pickled_model_and_state_go_on(name, pickled, expected):
    model, state = pickled[name]
    np.testing.assert_allclose(jax.jit(mcmc.fitted)(state, model), expected[name], atol=ROUNDING)
    later, info = jax.jit(mcmc.step)(jax.random.key(1), state, model)
    assert np.isfinite(info.scale)
    assert not np.allclose(later.fit, state.fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_its_chains_go_on(name, expected):
    draws = load(FILES / f"r030-{name}.tsbart").sample_more(2).predict_draws(X[:4])
    np.testing.assert_allclose(draws[:, :-2], expected[name]["draws"], atol=1e-9)
    assert (draws[:, -1] != draws[:, -3]).any()


def test_a_checkpoint_resumes_on_its_own_periods(tmp_path, expected):
    path = shutil.copy(FILES / "r030-checkpoint.tsbart", tmp_path / "fit")
    before = load(path)
    assert not before.complete_
    after = fitted("times", checkpoint=path)
    assert_goes_on(before, after, X[:4], expected["times"]["draws"], ROUNDING)

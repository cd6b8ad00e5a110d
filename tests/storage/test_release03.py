"""Release 0.3's files, with each kind of term and outcome that it added. Never remake them."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.storage.resuming import assert_goes_on
from tests.storage.test_files import FILES
from tests.storage.test_version1 import DATA, ROUNDING, SETTINGS
from tsbart_jax import TSBARTClassifier, TSBARTCounts, TSBARTRegressor, TSBARTSurvival, load

X = DATA[["week", "age", "city"]].assign(who=DATA.index // 6, site=DATA.index // 18)
X = X.assign(treated=DATA.index % 5 < 2, years=DATA.time + 1)
NAMES = ["panel", "counts", "classes", "recurrent"]

pytestmark = pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # they have three trees


def fitted(name, **saved):
    """As the files were made, from synthetic data."""
    if name == "panel":
        settings = {"groups": ["site", "who"], "treatment": "treated", "variance": "forest"}
        return TSBARTRegressor("week", **settings, **SETTINGS).fit(X, DATA.y)
    if name == "counts":
        model = TSBARTCounts("week", exposure="years", n_jobs=1, **SETTINGS)
        return model.fit(X, (DATA.y**2).round(), **saved)
    if name == "classes":
        return TSBARTClassifier("week", **SETTINGS).fit(X, pd.qcut(DATA.y, 3, list("cab")))
    start = DATA.index % 6
    y = pd.DataFrame({"stop": start + 1, "event": DATA.y > 1})
    return TSBARTSurvival(groups="who", **SETTINGS).fit(X, y, entry=start, subject=X.who)


def predictions(name, model):
    """The draws, and what only this kind of model gives."""
    rows, new = X[:4], X[:4].drop(columns="who")
    if name == "panel":
        others = model.effect_draws(rows), model.predict_interval(new, noise=True)
    elif name == "counts":
        others = model.predict_interval(rows, noise=True), model.predict_curves(rows).mean
    elif name == "classes":
        others = model.predict_proba(rows), model.predict_curves(rows, label="b").mean
    else:
        others = model.predict_event_count(new).mean, model.predict_survival(new).mean
    return [model.predict_draws(rows), *others]


@pytest.fixture(scope="module")
def expected():
    return json.loads((FILES / "r03-expected.json").read_text())


@pytest.mark.parametrize("file", [*(f"{name}.tsbart" for name in NAMES), "counts.pickle"])
def test_it_predicts_as_it_did(file, expected):
    path, name = FILES / f"r03-{file}", file.split(".")[0]
    model = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else load(path)
    for found, wanted in zip(predictions(name, model), expected[name], strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-9)
    assert "R-hat" in str(model.summary())


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_its_chains_go_on(name, expected):
    draws = load(FILES / f"r03-{name}.tsbart").sample_more(2).predict_draws(X[:4])
    np.testing.assert_allclose(draws[:, :-2], expected[name][0], atol=1e-9)
    assert (draws[:, -1] != draws[:, -3]).any()
    assert np.isfinite(draws).all()


@pytest.mark.slow
def test_a_checkpoint_resumes(tmp_path, expected):
    path = shutil.copy(FILES / "r03-checkpoint.tsbart", tmp_path / "fit")
    before = load(path)
    assert not before.complete_
    assert_goes_on(
        before, fitted("counts", checkpoint=path), X[:4], expected["counts"][0], ROUNDING
    )

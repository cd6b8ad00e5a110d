"""Files of format version 2, one for each kind of term, from synthetic data. Never remake them."""

import json
import pickle
import shutil

import numpy as np
import pytest

from tests.storage.resuming import assert_goes_on
from tests.storage.test_files import FILES
from tests.storage.test_version1 import DATA, ROUNDING, SETTINGS
from tsbart_jax import TSBARTRegressor, load

X = DATA[["week", "age", "city"]].assign(who=DATA.index // 6, treated=DATA.index % 5 < 2)
EXPECTED, NAMES = (
    json.loads((FILES / "v2-expected.json").read_text()),
    ["groups", "treatment", "causes"],
)

pytestmark = pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # they have three trees


def predictions(model):
    """The draws, and what only this kind of model gives."""
    rows = X[:5]
    if model.groups:
        result = model.predict_interval(rows.drop(columns="who"), noise=True)
    elif model.treatment:
        result = model.effect_draws(rows)
    else:
        result = model.predict_incidence(rows, 2, [1, 2.5]).mean
    return model.predict_draws(rows), result


def grown():
    return TSBARTRegressor("week", init="grown", n_jobs=1, **SETTINGS)


@pytest.mark.parametrize("file", [*(f"{name}.tsbart" for name in NAMES), "treatment.pickle"])
def test_it_predicts_as_it_did(file):
    path, expected = FILES / f"v2-{file}", EXPECTED[file.split(".")[0]]
    model = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else load(path)
    for found, wanted in zip(predictions(model), expected["predictions"], strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)
    assert model.waic_ == expected["waic"]
    assert "R-hat" in str(model.summary())


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_its_chains_go_on(name):
    draws = load(FILES / f"v2-{name}.tsbart").sample_more(2).predict_draws(X[:5])
    np.testing.assert_allclose(draws[:, :-2], EXPECTED[name]["predictions"][0], atol=1e-12)
    assert (draws[:, -1] != draws[:, -3]).any()
    assert np.isfinite(draws).all()


@pytest.mark.slow
def test_a_checkpoint_resumes(tmp_path):
    path = shutil.copy(FILES / "v2-checkpoint.tsbart", tmp_path / "fit")
    before = load(path)
    assert not before.complete_
    after = grown().fit(X, DATA.y, checkpoint=path)
    assert_goes_on(before, after, X[:5], EXPECTED["checkpoint"], ROUNDING)

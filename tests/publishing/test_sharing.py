"""A file without the training rows: it predicts as before, and they are nowhere in it."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.tables import QUICK, N, covariates, estimator, outcome, same_draws
from tsbart_jax import Treatment, TSBARTCounts, TSBARTRegressor, load

X = covariates()
pytestmark = pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")


def decoded(path):
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        arrays = [np.load(io.BytesIO(archive.read(name))) for name in names]
        return archive.read("header.json").decode(), arrays


def traces_of(columns, path):
    """How many runs of numbers, one for each row or subject, follow one of these columns."""
    found = 0
    for array in decoded(path)[1]:
        for column in (np.asarray(each, float) for each in columns):
            for axis in [k for k, size in enumerate(array.shape) if size >= len(column)]:
                runs = np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis])
                runs = np.nan_to_num(runs[:, : len(column)].astype(float), posinf=0, neginf=0)
                runs = np.sort(runs[np.ptp(runs, axis=1) > 0], axis=1)
                runs = (runs - runs.mean(1, keepdims=True)) / runs.std(1, keepdims=True)
                standard = np.sort(column - column.mean()) / column.std()
                found += (np.abs(runs - standard).max(1, initial=0) < 1e-3).sum()
    return found


def test_it_predicts_and_holds_no_rows(model, kind, tmp_path):
    model.save(whole := tmp_path / "whole")
    model.save(shared := tmp_path / "shared", data=False)
    same_draws(opened := load(shared), model)
    assert opened.describe() == model.describe()
    assert "R-hat" in str(opened.summary())
    assert any(array.dtype == np.uint8 and array.size >= N for array in decoded(whole)[1])
    header, arrays = decoded(shared)
    assert '"shard"' not in header
    numbers = np.concatenate([array.ravel() for array in arrays if array.dtype == float])
    assert not np.isclose(numbers[:, None], X.age.to_numpy(), rtol=0, atol=1e-9).any()
    assert not any(f"{age!r}," in header for age in X.age)
    if kind == "regressor":
        assert traces_of([outcome(kind)], whole)
        assert not traces_of([outcome(kind), outcome(kind) - model.predict(X)], shared)
    for call in (lambda: opened.sample_more(5), lambda: opened.explain(X[:1])):
        with pytest.raises(ValueError, match="data=False"):
            call()
    np.testing.assert_array_equal(
        opened.explain(X[:1], X[:5]).mean, model.explain(X[:1], X[:5]).mean
    )


@pytest.mark.slow
def test_no_subjects_label_or_own_effect_is_left(tmp_path):
    table = X.assign(patient=[f"NHS-{7919 * (i // 4)}" for i in range(N)])
    y = outcome("regressor") + np.random.default_rng(2).normal(0, 2, N // 4).repeat(4)
    model = estimator(groups="patient", treatment="smokes").fit(table, y)
    model.save(whole := tmp_path / "whole")
    model.save(shared := tmp_path / "shared", data=False)
    assert any("NHS-0" in array for array in decoded(whole)[1] if array.dtype.kind == "U")
    header, arrays = decoded(shared)
    assert "NHS-" not in header
    assert not any(array.size for array in arrays if array.dtype.kind in "US")
    with np.load(whole) as before, np.load(shared) as after:
        own, left = ([each[k] for k in each if "departures" in k] for each in (before, after))
    n_groups = own[0].shape[1]  # with the unknown one, and padding
    assert n_groups > N // 4
    assert all(array.any() for array in own)
    assert not any(array.any() for array in left)
    assert not any(array.shape[:1] == (n_groups,) for array in arrays)
    new = table.assign(patient="new")
    np.testing.assert_allclose(load(shared).predict(table), model.predict(new))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["dose", "arms", "skewed", "zeros", "intervals", "causes"])
def test_every_kind_of_model_can_be_shared(case, tmp_path):
    y, rng = outcome("regressor"), np.random.default_rng(0)
    time = outcome("survival").time
    model, y = {
        "dose": (estimator(treatment=Treatment("age", dose=True)), y),
        "arms": (estimator(treatment=Treatment("city", control="Ayr")), y),
        "skewed": (estimator(errors="skewed"), np.exp(y / 2)),
        "zeros": (TSBARTCounts(target="week", zeros="extra", **QUICK), rng.poisson(np.exp(y))),
        "intervals": (estimator("survival", censoring="interval"), np.c_[time - 1, time]),
        "causes": (
            estimator("survival", causes=[1, 2]),
            pd.DataFrame({"t": time, "e": rng.integers(0, 3, N)}),
        ),
    }[case]
    model.fit(X, y).save(path := tmp_path / "shared", data=False, n_draws=10)
    expected = model.log_likelihood(X, y)[:, ::3]
    np.testing.assert_allclose(load(path).log_likelihood(X, y), expected, rtol=1e-9)
    assert not traces_of([X.age, np.reshape(y, (N, -1))[:, 0]][: 1 + (case != "causes")], path)
    assert "evenly spaced" in load(path).describe()


def test_fewer_draws_are_evenly_spread(model, tmp_path):
    model.save(path := tmp_path / "few", n_draws=10)
    np.testing.assert_allclose(load(path).predict_draws(X), model.predict_draws(X)[:, ::3])
    with pytest.raises(ValueError, match="n_draws"):
        load(path).sample_more(1)
    for wrong in (0, 31, 2.5):
        with pytest.raises((ValueError, TypeError), match="n_draws"):
            model.save(path, n_draws=wrong)


@pytest.mark.slow
def test_a_default_fit_with_a_hundred_draws_is_under_12_megabytes(tmp_path):
    rng = np.random.default_rng(0)
    table = rng.random((1000, 20))
    y = np.sin(6 * table[:, 0]) * table[:, 1] + table[:, 2] * table[:, 3] + rng.normal(0, 0.2, 1000)
    model = TSBARTRegressor(target=0, n_draws=100, random_state=0).fit(table, y)
    model.save(path := tmp_path / "shared", data=False, n_draws=100)
    assert path.stat().st_size < 12e6

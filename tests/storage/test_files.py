import io
import json
import os
import pickle
import pickletools
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.tables import covariates, estimator, fitted, outcome, same_draws
from tsbart_jax import Prior, _memory, kernels, load
from tsbart_jax._stored import KINDS

FILES = Path(__file__).parents[1] / "files"
X = covariates()


def test_a_loaded_model_predicts_and_continues_alike(model, kind, tmp_path):
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    same_draws(loaded, model)
    assert (loaded.get_params(), str(loaded.summary())) == (
        model.get_params(),
        str(model.summary()),
    )
    longer = fitted(kind, n_draws=330)
    same_draws(loaded.sample_more(300), longer)
    assert loaded.waic_ == longer.waic_


@pytest.mark.filterwarnings("ignore:The noise changes")  # they have few trees
def test_version_1_files_open_whole(kind):
    """They were saved under JAX 0.12, from tables with dates and categories. Never remake them."""
    model, table = (
        load(FILES / f"v1-{kind}.tsbart"),
        pd.read_csv(FILES / "v1-rows.csv", parse_dates=["seen"]),
    )
    expected = json.loads((FILES / "v1-draws.json").read_text())[kind]
    np.testing.assert_allclose(model.predict_draws(table), expected, rtol=1e-9)
    assert "date" in str(model.summary())
    np.testing.assert_allclose(
        model.sample_more(2).predict_draws(table)[:, :-2], expected, rtol=1e-9
    )


def test_kernels_and_saving(tmp_path):
    class Own(kernels.Kernel):
        def correlation(self, distance, length_scale):
            return np.exp(-((distance / length_scale) ** 2))

    for kernel in (kernels.Matern32(), kernels.Periodic(np.int64(8)), Own()):
        model = fitted(kernel=kernel, kappa=2)
        model.save(tmp_path / "model")
        loaded = load(tmp_path / "model")
        same_draws(loaded, model, X.assign(week=2.5))
        assert (loaded.kernel == kernel) != isinstance(kernel, Own)
    with pytest.raises(ValueError, match="Own was not saved"):
        loaded.fit(X, outcome("regressor"))


def rewritten(folder, change):
    with (
        zipfile.ZipFile(FILES / "v1-regressor.tsbart") as old,
        zipfile.ZipFile(folder / "bad", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        members = {name: old.read(name) for name in old.namelist()}
        for name, content in (members | change(members)).items():
            new.writestr(name, content)
    return folder / "bad"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda m: {"header.json": m["header.json"].replace(b'"version": 1', b'"version": 3')},
            "newer",
        ),
        (
            lambda m: {"header.json": m["header.json"].replace(b'"n_trees": 3', b'"n_trees": 4')},
            "disagree",
        ),
        (lambda m: {"3.npy": m["9.npy"]}, "disagree"),
        (lambda m: {"header.json": b"{}"}, "not a tsbart-jax model"),
    ],
)
def test_a_file_that_is_not_what_it_says_is_refused(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        load(rewritten(tmp_path, change))


@given(st.floats(0, 0.999), st.integers(0, 255))
def test_damage_is_refused_or_harmless(tmp_path_factory, where, flip):
    path, content = (
        tmp_path_factory.mktemp("damage") / "model",
        bytearray((FILES / "v1-regressor.tsbart").read_bytes()),
    )
    path.write_bytes(content[: int(where * len(content))])
    with pytest.raises(ValueError, match="truncated"):
        load(path)
    content[int(where * len(content))] ^= flip
    path.write_bytes(content)
    try:
        model = load(path)
    except ValueError:
        return
    table = pd.read_csv(FILES / "v1-rows.csv", parse_dates=["seen"])
    same_draws(model, load(FILES / "v1-regressor.tsbart"), table)


@pytest.mark.parametrize(
    "error", [MemoryError(), OSError(5, "Input/output error"), OSError("gone")]
)
def test_the_machines_trouble_is_not_called_damage(monkeypatch, error):
    monkeypatch.setattr(np.lib.format, "read_array", lambda *_, **__: (_ for _ in ()).throw(error))
    with pytest.raises(type(error)):
        load(FILES / "v1-regressor.tsbart")


def npy(shape, n_bytes):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue() + bytes(n_bytes)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: {"0.npy": npy((2**23,), 2**26)},
        lambda m: {"0.npy": npy((2**17,), 2**20)},
        lambda m: {"0.npy": npy((2**40,), len(m["0.npy"]) - 128)},
        lambda m: {"header.json": m["header.json"] + b" " * 2**26},
    ],
)
def test_sizes_are_checked_before_anything_is_inflated(tmp_path, monkeypatch, change):
    path = rewritten(tmp_path, change)
    monkeypatch.setattr(np.lib.format, "read_array", lambda *_, **__: pytest.fail("inflated"))
    with pytest.raises(ValueError, match=r"claim to hold|disagree"):
        load(path)


def test_a_file_larger_than_memory_is_refused_as_such(monkeypatch):
    monkeypatch.setattr(_memory, "host_memory", lambda: 1000)
    with pytest.raises(MemoryError, match="larger machine"):
        load(FILES / "v1-regressor.tsbart")


def test_a_pickle_names_nothing_private(kind):
    content = pickle.dumps(fitted(kind, prior=Prior(base=0.9)))
    texts = [text for _, text, _ in pickletools.genops(content) if isinstance(text, str)]
    assert [text for text in texts if text.startswith("tsbart_jax")] == ["tsbart_jax"]


def test_the_format_page_lists_every_record():
    page = (FILES.parents[1] / "docs/format.md").read_text()
    for kind, members in KINDS.values():
        if not kind.startswith("toy"):
            row = re.search(rf'^\|[^|]*`"{kind}"`.*', page, re.M)
            assert row, kind
            assert set(members) <= set(re.findall(r"`(\w+)`", row[0])), kind


def test_a_failed_save_leaves_the_old_file(regressor, tmp_path, monkeypatch):
    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError("No space left")))
    with pytest.raises(OSError, match="No space"):
        regressor.save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_unfitted_model_cannot_be_saved(tmp_path):
    with pytest.raises(ValueError, match="not fitted"):
        estimator().save(tmp_path / "model")

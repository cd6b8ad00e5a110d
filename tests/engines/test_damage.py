"""A file whose digest is right and whose numbers are not: a clear error, and never a crash."""

import io
import json
import zipfile
from dataclasses import replace

import jax
import numpy as np
import pytest

from tests.engines.test_twins import kernels, toy
from tests.mcmc import toys
from tests.tables import covariates, fitted
from tsbart_jax import _native, load
from tsbart_jax._data.roles import Design
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._posterior import surface
from tsbart_jax._posterior.native_sum import NativeSum
from tsbart_jax._storage import archive

WILD = np.array([0, 1, 2, 3, 127, 128, 255, 2**30, 2**31 - 1, -1, -(2**31)])


def scramble(array, rng):
    array = np.array(array)
    array.flat[rng.integers(array.size, size=3)] = rng.choice(WILD, 3).astype(array.dtype)
    return array


def opened(model, path):
    model.save(path)
    with zipfile.ZipFile(path) as file:
        header = json.loads(file.read(archive.HEADER))
        arrays = {name: np.load(io.BytesIO(file.read(f"{name}.npy"))) for name in header["arrays"]}
    return header["content"], arrays


def test_scrambled_and_cut_arrays_of_a_forest(regressor, tmp_path, monkeypatch):
    monkeypatch.setattr(surface, "LARGE", 0)  # so that the kernel predicts
    (content, arrays), rng = opened(regressor, tmp_path / "model"), np.random.default_rng(0)
    names = [
        name
        for name, array in arrays.items()
        if name.endswith("bins") or ("forest" in name and "basis" not in name and array.size)
    ]
    assert len(names) > 15
    refused = 0
    for name in names:
        damaged = [arrays[name][..., :-1]]
        if arrays[name].dtype.kind in "iu":
            damaged += [scramble(arrays[name], rng) for _ in range(4)] + [arrays[name] + 0.5]
        for array in damaged:
            with open(tmp_path / "damaged", "wb") as file:
                archive.write(file, content, arrays | {name: array})
            try:
                model = load(tmp_path / "damaged")
            except ValueError as error:
                refused += "is damaged" in str(error)
                continue
            assert np.isfinite(model.sample_more(1).predict_draws(covariates()[:3])).all(), name
    assert refused > len(names)


@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")
def test_a_rule_on_a_column_that_does_not_exist(tmp_path):
    content, arrays = opened(fitted(), tmp_path / "model")
    name = next(name for name in arrays if name.endswith("rule/column"))
    with open(tmp_path / "model", "wb") as file:
        archive.write(file, content, arrays | {name: arrays[name] + 4})
    with pytest.raises(ValueError, match="column that does not exist"):
        load(tmp_path / "model")


def test_the_kernel_checks_for_itself(regressor, monkeypatch):
    """Even if nothing has before it. The sanitizers see any access that is out of bounds."""
    model = jax.device_put(toys.on_hardware(toy("blocks", 3, 8), "native"))
    rng = np.random.default_rng(0)
    (regions,) = regressor._posterior().surface.varying[:1]
    design, out = Design(np.ones((4, 9), np.uint8), {}), np.empty((9, regions.rank, 60))
    for kernel in kernels():
        monkeypatch.setattr(_native, "_best", lambda kernel=kernel: kernel)
        step = toys.jit(lambda s: sweep.step(Stream.of(jax.random.key(0)), s, model), long=False)
        route = toys.jit(
            lambda state: sweep.refresh(sweep.rebuild_caches(state, model), model), long=False
        )
        state, said = jax.jit(lambda: sweep.init(model))(), []
        for _ in range(30):
            state = step(state)[0]
        for _ in range(300):
            arrays, structure = jax.tree.flatten(state)
            which = rng.choice([i for i, a in enumerate(arrays) if a.dtype.kind in "iu"])
            arrays[which] = jax.device_put(scramble(arrays[which], rng))
            first, *others = regions.chains
            field = rng.choice(["leaf", "rule"])
            chains = [first._replace(**{field: scramble(getattr(first, field), rng)}), *others]
            for work in (
                lambda: jax.block_until_ready(step(structure.unflatten(arrays))),  # noqa: B023
                lambda: jax.block_until_ready(route(structure.unflatten(arrays))),  # noqa: B023
                lambda: NativeSum.of(replace(regions, chains=chains), kernel).fill(design, out),  # noqa: B023
            ):
                try:
                    work()
                except (ValueError, jax.errors.JaxRuntimeError) as error:
                    said.append(str(error))
        assert len(said) > 100
        assert all("kernel stopped" in text or "damaged" in text for text in said)

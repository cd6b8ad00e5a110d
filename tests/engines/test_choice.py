"""Which engine runs, and that nothing a user keeps depends on it."""

import functools
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.tables import covariates, estimator, fitted, outcome
from tsbart_jax import _native, load, mcmc
from tsbart_jax._engines.accelerator import Gpu
from tsbart_jax._fitting import devices
from tsbart_jax._running.placement import LanesTogether

X = covariates()


@pytest.fixture
def libraries_in(monkeypatch, tmp_path):
    monkeypatch.setattr(_native, "_places", lambda name: [tmp_path / name])
    monkeypatch.setattr(_native, "load", functools.cache(_native.load.__wrapped__))
    return tmp_path


def test_the_kernel_runs_by_default(regressor):
    assert regressor.engine_ == "native"
    assert "native (C++ with" in str(regressor.summary())


@pytest.mark.parametrize(("content", "reason"), [(None, "not built"), (b"?", "failed to load")])
def test_xla_runs_without_it_and_says_why(libraries_in, content, reason):
    if content:
        (libraries_in / "kernel-portable.so").write_bytes(content)
    model = fitted()
    assert model.engine_ == "xla"
    assert reason in str(model.summary())
    with pytest.raises(ValueError, match=reason):
        fitted(engine="native")


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"engine": "native", "shard_rows": True}, "shard_rows"),
        ({"engine": "native", "devices": jax.devices()}, "side by side"),
        ({"engine": "fast"}, "engine must be"),
    ],
)
def test_an_engine_that_cannot_run_is_an_error(settings, reason):
    with pytest.raises(ValueError, match=reason):
        fitted(**settings)


@pytest.mark.parametrize("engines", [("native", "xla"), ("xla", "native")])
def test_a_fit_begun_on_one_goes_on_with_the_other(engines, tmp_path):
    fitted(engine=engines[0]).save(tmp_path / "model")
    same, other = (
        load(tmp_path / "model").set_params(engine=engine).sample_more(3) for engine in engines
    )
    assert (same.engine_, other.engine_) == engines
    np.testing.assert_allclose(same.predict_draws(X), other.predict_draws(X), atol=1e-4)
    resumed = estimator(engine=engines[1])
    estimator(engine=engines[0], n_draws=1).fit(X, X.age, checkpoint=tmp_path / "checkpoint")
    assert resumed.set_params(n_draws=1).fit(X, X.age, checkpoint=tmp_path / "checkpoint").complete_


def test_a_job_too_small_for_a_gpu_runs_on_the_kernel(monkeypatch):
    """Two of the CPU's devices, running a GPU's code, stand for the GPU."""
    gpu = LanesTogether(tuple(jax.devices()[:2]), Gpu)
    monkeypatch.setattr(devices, "choose_placement", lambda *_: gpu)
    model = fitted()
    assert model.engine_ == "native"
    assert "too small to fill the GPU" in " ".join(str(model.summary()).split())
    where, job = devices.resolve_devices(model), model._fit.job
    for asked in ({"devices": jax.devices()}, {"engine": "xla"}):
        assert devices.suited_to(job, estimator(**asked), where) is where
    job.candidates[0].chains *= devices.FILLS_A_GPU // devices.FIXED_CELLS
    assert devices.suited_to(job, model, where) is where


def test_a_pickle_of_the_samplers_model_opens_without_the_kernel(request):
    content = pickle.dumps(model := mcmc.prepare(estimator(), X, outcome("regressor")))
    expected = jax.jit(mcmc.init)(model).fit
    request.getfixturevalue("libraries_in")
    np.testing.assert_allclose(jax.jit(mcmc.init)(pickle.loads(content)).fit, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compiler", "built"), [("c++", True), ("absent", False), ("false", False)]
)
def test_the_install_succeeds_with_or_without_a_compiler(compiler, built, tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    root = Path(__file__).parents[2]
    subprocess.run(command, cwd=root, check=True, env=os.environ | {"CXX": compiler})
    (wheel,) = tmp_path.iterdir()
    assert ("tsbart_jax/_native/kernel-portable.so" in zipfile.ZipFile(wheel).namelist()) == built
    assert wheel.name.endswith("any.whl") != built

"""The accelerator path and row shards, on four virtual CPU devices."""

import re

import jax
import jax.export
import numpy as np
import pytest
from sklearn.base import clone

from tests.mcmc.toys import ENGINES, at_a_cpus_rates
from tests.statistics import LONG, assert_same_posterior
from tests.tables import covariates, estimator, fitted, outcome
from tsbart_jax._data.rows import Data
from tsbart_jax._data.table import Table
from tsbart_jax._engines.accelerator import Gpu, Tpu
from tsbart_jax._fitting import run
from tsbart_jax._fitting.run import plan_one
from tsbart_jax._planning.outcome import settings_of
from tsbart_jax._posterior import device, surface
from tsbart_jax._running import batch, chunk, scheduler
from tsbart_jax._running import placement as placements
from tsbart_jax._running.batch import make_lanes
from tsbart_jax._running.placement import LanesTogether

X = covariates()
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64  # JAX 0.7's
ONE_SWEEP = {"n_warmup": 0, "n_draws": 1}


@pytest.mark.slow
@pytest.mark.parametrize("hardware", ["gpu", "tpu"])
def test_lanes_on_devices_match_threads(hardware, monkeypatch):
    """Three lanes do not divide four devices."""
    monkeypatch.setattr(placements, "Gpu", at_a_cpus_rates(hardware))
    devices = {"devices": jax.devices()}
    together, alone = (
        fitted(n_chains=3, **ONE_SWEEP, **placed).predict_draws(X) for placed in (devices, {})
    )
    np.testing.assert_allclose(together, alone, atol=1e-5)
    monkeypatch.setattr(placements, "Gpu", ENGINES[hardware])
    together, alone = fitted(**LONG, **devices), fitted(**LONG, random_state=1)
    assert_same_posterior(together.predict_draws(X[:5]), alone.predict_draws(X[:5]))
    assert_same_posterior(together.trace_["sigma"], alone.trace_["sigma"])
    assert clone(together).devices == jax.devices()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")
@pytest.mark.parametrize("hardware", ["gpu", "tpu"])
@pytest.mark.parametrize(
    "settings",
    [
        {"target": "age", "kappa": 3, "moves": "all", "init": "grown", "n_warmup": 1},
        {"groups": "city", "treatment": "smokes", "variance": "smooth", "n_warmup": 1},
    ],
)
def test_the_first_sweeps_of_every_term_match_a_cpus(hardware, settings, monkeypatch):
    monkeypatch.setattr(placements, "Gpu", at_a_cpus_rates(hardware))
    together, alone = (
        fitted(n_draws=2, **settings, **where).predict_draws(X)
        for where in ({"devices": jax.devices()[:2]}, {})
    )
    np.testing.assert_allclose(together, alone, atol=1e-3)


def test_planning_stays_on_the_chosen_device(monkeypatch):
    seen, plan = [], run.plan_fit
    monkeypatch.setattr(
        run, "plan_fit", lambda *a: seen.append(jax.numpy.zeros(1).device) or plan(*a)
    )
    monkeypatch.setattr(scheduler, "run", lambda *_: None)
    fitted(devices=jax.devices()[2])
    assert seen == [jax.devices()[2]]


@pytest.mark.slow
def test_lanes_that_do_not_fit_run_in_batches(monkeypatch):
    sizes, plan = [], scheduler.plan_batches
    monkeypatch.setattr(scheduler, "lanes_per_device", lambda *_: 1)
    monkeypatch.setattr(
        scheduler, "plan_batches", lambda *a: [sizes.append(len(w.lanes)) or w for w in plan(*a)]
    )
    monkeypatch.setattr(placements, "Gpu", at_a_cpus_rates("gpu"))
    settings = {"kappa": [0.75, 1], "n_chains": 3, "n_warmup": 0, "n_draws": 3}
    batches = fitted(devices=jax.devices(), **settings)
    assert sizes == [4, 2]
    np.testing.assert_allclose(batches.tuning_.waic, fitted(**settings).tuning_.waic, rtol=1e-4)


@pytest.mark.slow
def test_a_batch_that_runs_out_of_memory_is_halved_and_goes_on(monkeypatch):
    monkeypatch.setattr(placements, "Gpu", at_a_cpus_rates("gpu"))
    sizes, advance = [], batch.Batch.advance

    def cramped(self):
        if self.sweep and len(self.lanes) > 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        sizes.append(len(self.lanes))
        advance(self)

    monkeypatch.setattr(batch.Batch, "advance", cramped)
    settings = {"n_chains": 8, "n_warmup": 0, "n_draws": 3}
    halved = fitted(devices=jax.devices(), **settings).predict_draws(X)
    assert sizes[0] == 8
    assert set(sizes[1:]) == {4}
    monkeypatch.undo()
    np.testing.assert_allclose(halved, fitted(**settings).predict_draws(X), atol=1e-4)


def test_all_the_lanes_of_a_search_for_kappa_run_side_by_side():
    settings = settings_of(estimator(kappa="auto", n_chains=4, devices=jax.devices()))
    job = run.plan_fit(settings, Data.of(Table(X))._replace(y=outcome("regressor")), True).job
    assert [
        len(each.lanes)
        for each in scheduler.plan_batches(job, LanesTogether(tuple(jax.devices()), Gpu))
    ] == [32]


def test_large_predictions_run_on_the_device_and_agree(model, monkeypatch):
    expected, calls, evaluate = model.predict_draws(X), [], device.evaluate
    monkeypatch.setattr(surface, "LARGE", len(X) * 60)
    on_host = model.predict_draws(X)  # in float32, as on the device
    assert 0 < np.abs(on_host - expected).max() < 1e-5
    monkeypatch.setattr(device, "BATCH", 50)
    monkeypatch.setattr(device, "evaluate", lambda *a: calls.append(a[0].shape[1]) or evaluate(*a))
    monkeypatch.setattr(model, "devices", jax.devices())
    np.testing.assert_allclose(model.predict_draws(X[:9]), expected[:, :, :9], atol=1e-12)
    assert not calls
    np.testing.assert_allclose(model.predict_draws(X), expected, atol=1e-5)
    assert set(calls) == {50}


@pytest.mark.filterwarnings("ignore:The noise changes")  # after six sweeps
@pytest.mark.slow
def test_row_shards_match_one_device():
    settings = {"n_warmup": 0, "n_draws": 4}
    apart, whole = (
        fitted(shard_rows=True, devices=jax.devices()[:3], **settings),
        fitted(**settings),
    )
    np.testing.assert_allclose(apart.predict_draws(X), whole.predict_draws(X), atol=1e-4)
    assert apart.waic_ == pytest.approx(whole.waic_, rel=1e-4)
    np.testing.assert_allclose(
        apart.sample_more(2).trace_["log_likelihood"],
        whole.sample_more(2).trace_["log_likelihood"],
        rtol=1e-4,
    )


@pytest.mark.slow
@pytest.mark.parametrize("placed", [{"shard_rows": True}, {}])
@pytest.mark.parametrize("sampler", ["latent", "surrogate"])
def test_probit_samplers_on_devices(sampler, placed):
    spread = fitted("survival", sampler=sampler, devices=jax.devices()[:2], **placed, **LONG)
    alone = fitted("survival", random_state=1, **LONG)
    assert_same_posterior(*(model.predict_draws(X[:2], latent=True) for model in (spread, alone)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("regressor", {"moves": "all"}),
        ("regressor", {"rounded_to": 1}),
        ("regressor", {"variance": "smooth", "errors": "student", "treatment": "smokes"}),
        ("classifier", {"sampler": "latent"}),
        ("survival", {"sampler": "surrogate"}),
    ],
)
def test_the_chunk_lowers_cleanly_for_accelerators(kind, settings):
    model, y = estimator(kind, **settings), outcome(kind)
    y = y.round() if kind == "regressor" else y
    job = plan_one(settings_of(model), "test", Table(X), y, None).job
    placement = LanesTogether(tuple(jax.devices()), Tpu if kind == "survival" else Gpu)
    lanes = [make_lanes(job, job.candidates[0], chain, placement)[0] for chain in range(8)]
    with enable_x64():  # the mode in which a stray float64 would show
        lanes = placement.put_lanes(lanes)
        carry = jax.eval_shape(placement.jitted(chunk.begin), lanes, None, None)[0]
        for function, argument in [
            (chunk.advance, chunk.Span(*np.int32([0, 1, 0, 1]))),
            (chunk.upkeep, np.float32(0)),
            *[(chunk.warm_start, None)] * (kind == "classifier"),
        ]:
            leaves, structure = jax.tree.flatten((lanes, carry, argument))
            flat = jax.jit(
                lambda *a, f=function, s=structure: jax.tree.leaves(
                    placement.jitted(f)(*s.unflatten(a))
                )
            )
            text = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
            products = re.findall(r"stablehlo\.dot_general.*", text)
            assert products
            assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
            assert "callback" not in text
            assert not re.findall(r"tensor<[\dx]+f64>", text)
            assert "cholesky" not in text
            adds = re.search(r'"stablehlo\.scatter".*\n.*\n\s*%\w+ = stablehlo\.add', text)
            assert not adds or function is chunk.warm_start  # whose histograms are made once

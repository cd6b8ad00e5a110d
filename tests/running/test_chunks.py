"""Threads, chunks, interruptions and checkpoints change no draw."""

import multiprocessing
import operator
import os
import signal
import time

import equinox as eqx
import jax
import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from tests.tables import covariates, estimator, fitted, outcome, same_draws
from tsbart_jax import SamplingWarning, load
from tsbart_jax._running import batch

X, Y = covariates(), outcome("regressor")
TUNED = {"kappa": [0.75, 1], "n_draws": 300}


def after_chunks(monkeypatch, n_chunks, action):
    advance, calls = batch.Batch.advance, iter(range(1, 10**9))

    def watched(self):
        advance(self)
        if next(calls) == n_chunks:
            action()

    monkeypatch.setattr(batch, "CHUNK_SECONDS", 1e-9)  # one sweep at a time
    monkeypatch.setattr(batch.Batch, "advance", watched)


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


@pytest.fixture(autouse=True)
def _hear_ctrl_c():
    """A process started by `nohup` or `&` ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_chunks_and_threads_change_nothing(regressor, monkeypatch):
    monkeypatch.setattr(batch, "CHUNK_SECONDS", 1e-9)
    same_draws(fitted(n_jobs=1), regressor)
    assert not np.array_equal(*regressor.trace_["sigma"])
    assert not np.array_equal(fitted(random_state=1).trace_["sigma"], regressor.trace_["sigma"])


def test_thinning_keeps_every_kth_draw(regressor):
    np.testing.assert_allclose(
        fitted(thin=3, n_draws=10).predict_draws(X), regressor.predict_draws(X)[:, 2::3], atol=1e-12
    )


@pytest.mark.filterwarnings("ignore:The noise changes")  # with the ages reversed, it does
def test_a_second_fit_compiles_nothing(caplog):
    fitted(n_warmup=300)
    with jax.log_compiles():
        model = estimator(n_warmup=260, n_draws=77, n_chains=3, thin=2).fit(
            X.assign(age=X.age[::-1].to_numpy()), 5 - 3 * Y
        )
    assert model._fit.job.compile_seconds == 0
    assert "Compiling" not in caplog.text


def test_the_bar_shows_only_when_wanted(capsys):
    fitted()
    assert capsys.readouterr() == ("", "")
    fitted(progress=True)
    assert "140/140" in "".join(capsys.readouterr())


@pytest.mark.parametrize("n_chunks", [10, 110])
def test_ctrl_c_keeps_the_draws_and_can_be_continued(regressor, monkeypatch, n_chunks):
    after_chunks(monkeypatch, n_chunks, press_ctrl_c)
    with pytest.warns(SamplingWarning, match="Incomplete"):
        model = fitted(n_jobs=1)
    assert not model.complete_
    if n_chunks == 10:
        with pytest.raises(RuntimeError, match="interrupted before"):
            model.predict(X)
    n_kept = 0 if n_chunks == 10 else model.predict_draws(X).shape[1]
    assert n_kept < 30
    same_draws(model.sample_more(30 - n_kept), regressor)
    assert model.complete_


def test_ctrl_c_stops_a_search(monkeypatch):
    after_chunks(monkeypatch, 110, press_ctrl_c)
    search = GridSearchCV(
        estimator(n_jobs=1), {"n_warmup": [40, 41]}, cv=[(np.arange(len(X)),) * 2]
    )
    with pytest.raises(KeyboardInterrupt):
        search.fit(X, Y)


def test_a_half_run_model_is_never_scored_in_silence_and_a_loop_can_be_stopped(monkeypatch):
    models = [estimator(n_jobs=1) for _ in range(3)]

    def loop():
        for model in models:
            after_chunks(monkeypatch, 110, press_ctrl_c)
            model.fit(X, Y)
            monkeypatch.undo()

    with pytest.raises(KeyboardInterrupt):
        loop()
    assert [getattr(model, "complete_", None) for model in models] == [False, False, None]
    with pytest.warns(SamplingWarning, match="interrupted fit"):
        models[0].score(X, Y)


def test_a_finite_but_runaway_chain_is_no_result(monkeypatch):
    advance, leaves = batch.Batch.advance, lambda carry: carry.state.terms["forest"].forest.leaves

    def poisoned(self):
        if self.sweep:
            self._carry = eqx.tree_at(leaves, self._carry, replace_fn=lambda a: a + 1e7)
        advance(self)

    monkeypatch.setattr(batch.Batch, "advance", poisoned)
    with pytest.raises(FloatingPointError, match="diverged"):
        fitted(n_chains=1, n_warmup=0)


def test_a_checkpoint_of_another_fit_is_refused_and_kept(tmp_path):
    path = tmp_path / "fit"
    first = estimator(random_state=None).fit(X, Y, checkpoint=path)
    same_draws(estimator(random_state=None, n_jobs=1).fit(X, Y, checkpoint=path), first)
    content = path.read_bytes()
    with pytest.raises(ValueError, match="other data"):
        estimator(random_state=None).fit(X, Y.mask(Y.index == 3, 0), checkpoint=path)
    with pytest.raises(ValueError, match=r"other settings \(n_trees\)"):
        estimator(random_state=None, n_trees=11).fit(X, Y, checkpoint=path)
    assert path.read_bytes() == content


def test_a_full_disk_leaves_the_last_checkpoint(regressor, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    after_chunks(monkeypatch, 5, lambda: monkeypatch.setattr(os, "fsync", full))
    with pytest.warns(SamplingWarning, match="No space left"):
        same_draws(
            estimator().fit(X, Y, checkpoint=tmp_path / "fit", checkpoint_seconds=1e-6), regressor
        )
    assert not load(tmp_path / "fit").complete_
    monkeypatch.undo()
    same_draws(estimator().fit(X, Y, checkpoint=tmp_path / "fit"), regressor)


@pytest.mark.parametrize("part", ["forest.leaves", "scale"])
def test_non_finite_state_stops_the_run(monkeypatch, part):
    advance, where = (
        batch.Batch.advance,
        lambda carry: operator.attrgetter(part)(carry.state.terms["forest"]),
    )

    def poisoned(self):
        if self.sweep:
            self._carry = eqx.tree_at(where, self._carry, replace_fn=lambda a: a * np.nan)
        advance(self)

    monkeypatch.setattr(batch.Batch, "advance", poisoned)
    model = estimator(n_chains=1)
    with pytest.raises(FloatingPointError, match="sweep 2 of chain 0, kappa=1"):
        model.fit(X, Y)
    assert not hasattr(model, "trace_")


def fit_slowly(path, sampling):
    """In a child process: short chunks, and a checkpoint after nearly every one."""
    from tsbart_jax._fitting import checkpoint

    advance, batch.CHUNK_SECONDS, checkpoint.MOST_OVERHEAD = batch.Batch.advance, 1e-9, 0.5

    def slow(self):
        advance(self)
        sampling.set()
        time.sleep(0.02)

    batch.Batch.advance = slow
    estimator(**TUNED).fit(X, Y, checkpoint=path, checkpoint_seconds=1e-3)


@pytest.mark.parametrize("n_kills", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_kills_at_random_moments_lose_and_change_nothing(tmp_path, n_kills):
    context, path, done = multiprocessing.get_context("forkserver"), tmp_path / "fit", [0]
    context.set_forkserver_preload([__name__])
    for delay in np.random.default_rng(0).uniform(0.2, 1.2, n_kills):
        child = context.Process(target=fit_slowly, args=(path, sampling := context.Event()))
        child.start()
        assert sampling.wait(300)
        with pytest.raises(RuntimeError, match="in use by another fit"):
            estimator(**TUNED).fit(X, Y, checkpoint=path)
        time.sleep(delay)
        child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        done.append(sum(chain.sweep for c in load(path)._fit.job.candidates for chain in c.chains))
    assert done == sorted(done)
    assert done[-1] > 0
    resumed, whole = estimator(**TUNED).fit(X, Y, checkpoint=path), fitted(**TUNED)
    same_draws(resumed, whole)
    np.testing.assert_array_equal(resumed.tuning_.waic, whole.tuning_.waic)
    assert list(tmp_path.iterdir()) == [path]

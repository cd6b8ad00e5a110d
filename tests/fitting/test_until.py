"""Sampling until there are enough effective draws, and the diagnostics that count them."""

import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size

from tests.tables import covariates, estimator, fitted, outcome, same_draws
from tsbart_jax import SamplingWarning, load
from tsbart_jax._fitting import until
from tsbart_jax._posterior import diagnostics
from tsbart_jax._running import batch

pytestmark = pytest.mark.filterwarnings("ignore:The noise changes")


def effective(model):
    return np.median(diagnostics.mixing(model._fit.trace()["probes"]).ess)


def n_draws(model):
    return model.trace_["scale"].shape[1]


@pytest.mark.slow
def test_it_reaches_the_size_with_the_draws_of_one_longer_run(kind):
    model = fitted(kind)
    assert effective(model) < 80
    assert model.sample_until(ess=80) is model
    assert model.complete_
    assert effective(model) >= 80
    same_draws(model, fitted(kind, n_draws=n_draws(model)))
    assert n_draws(model) == n_draws(model.sample_until(ess=80))


def test_it_starts_from_too_few_draws_to_judge():
    model = fitted(n_draws=1)
    assert "too few to judge" in str(model.summary())
    assert effective(model.sample_until(ess=20)) >= 20


def test_it_warns_when_the_time_runs_out():
    model = fitted()
    with pytest.warns(SamplingWarning, match="ran out of time.*short of 1e\\+09"):
        model.sample_until(ess=1e9, max_seconds=0.3)
    assert model.complete_


def test_it_stops_short_of_filling_the_memory(monkeypatch):
    model = fitted()
    taken = until.MEMORY_SHARE * until.host_memory() / (until._room(model._fit) / 30 + 1)
    monkeypatch.setattr(until, "host_memory", lambda: 2.01 * taken / until.MEMORY_SHARE)
    with pytest.warns(SamplingWarning, match="ran out of memory"):
        model.sample_until(ess=1e9)
    assert n_draws(model) == 60


@pytest.mark.parametrize("name", ["ess", "max_seconds"])
@pytest.mark.parametrize("value", [0, -1, np.nan, "400", None, True])
def test_a_bad_limit_is_named(regressor, name, value):
    with pytest.raises(ValueError, match=f"{name} must be a number"):
        regressor.sample_until(**{name: value})


def test_ctrl_c_ends_every_round_and_a_second_call_finishes(monkeypatch):
    model, advance = fitted(n_jobs=1), batch.Batch.advance

    def interrupted(self):
        if self.sweep > 80:
            raise KeyboardInterrupt
        advance(self)

    with monkeypatch.context() as patch:
        patch.setattr(batch, "CHUNK_SECONDS", 1e-9)
        patch.setattr(batch.Batch, "advance", interrupted)
        with pytest.warns(SamplingWarning, match="Incomplete"):
            model.sample_until(ess=80)
    assert (model.complete_, n_draws(model)) == (False, 41)
    same_draws(model.sample_until(ess=80), fitted().sample_until(ess=80))


def test_a_checkpoint_is_written_and_taken_up(tmp_path, monkeypatch):
    path = tmp_path / "model"
    model = estimator().fit(covariates(), outcome("regressor"), checkpoint=path)
    same_draws(model.sample_until(ess=80, checkpoint=path), load(path))
    again, other = fitted(), fitted(random_state=1)
    monkeypatch.delattr(batch.Batch, "advance")  # so nothing can be sampled again
    same_draws(again.sample_until(ess=80, checkpoint=path), model)
    same_draws(estimator().fit(covariates(), outcome("regressor"), checkpoint=path), model)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match="other data, settings or random_state"):
        other.sample_until(checkpoint=path)
    assert path.read_bytes() == saved


def test_the_bar_shows(capsys):
    fitted().set_params(progress=True).sample_until(ess=80)
    assert "sweeps" in "".join(capsys.readouterr())


def test_the_summary_names_the_remedy_until_it_has_worked():
    model = fitted(n_draws=60)
    text = str(model.summary())
    assert "sample_until" in text
    assert "No sign of trouble" not in text
    assert "sample_until" not in str(model.sample_until().summary())


def test_chains_that_disagree_are_not_told_to_run_longer():
    draws = np.random.default_rng(0).normal(size=(4, 500, 9)) + np.arange(4)[:, None, None]
    assert diagnostics.too_few_draws(draws) == []
    assert "n_chains" in diagnostics.concerns({"probes": draws}, {})[0]


def test_draws_that_alternate_are_not_flattered():
    """An autoregression of -0.8 has squares whose effective share is (1 - 0.64) / (1 + 0.64)."""
    draws = np.random.default_rng(0).normal(size=(4, 2000, 100))
    for step in range(1, 2000):
        draws[:, step] = -0.8 * draws[:, step - 1] + 0.6 * draws[:, step]
    assert np.median(np.abs(effective_sample_size(draws))) > 8000
    shares = diagnostics.mixing(draws).ess / 8000
    # The estimate has a bias of its own, which is far below its spread.
    assert abs(shares.mean() - 0.36 / 1.64) < shares.std()

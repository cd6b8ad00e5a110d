import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize

from tests.tables import covariates, fitted, same_draws
from tsbart_jax import Prior, SamplingWarning, TSBARTRegressor
from tsbart_jax._components.forests.term import padded_ranks
from tsbart_jax._results import tuning
from tsbart_jax._running import scheduler

GRID = np.array(tuning.AUTO_GRID)


def test_the_rule_takes_the_smallest_kappa_within_the_noise():
    result = tuning.tune(GRID, np.array([130.0, 112, 100.4, 104, 100, 105, 103, 108]))
    assert result.threshold == pytest.approx(100 + np.std(result.waic - result.smoothed, ddof=1))
    assert result.threshold > 100.5  # the spline smooths
    assert tuning.chosen_position(result) == 2
    assert [text.get_text() for text in result.plot().get_legend().get_texts()] == [
        "WAIC",
        "spline",
        "threshold",
        "choice: 1",
    ]


@pytest.mark.parametrize("kappa", [GRID, np.array([0.1, 1, 1.1, 4, 30])])
def test_the_spline_is_scipys_with_the_stated_freedom(kappa):
    x, waic = np.log(kappa), np.random.default_rng(0).normal(100, 3, len(kappa))

    def smooth(values, log_penalty):
        return interpolate.make_smoothing_spline(x, values, lam=np.exp(log_penalty))(x)

    def freedom(log_penalty):
        return sum(smooth(unit, log_penalty) @ unit for unit in np.eye(len(x)))

    log_penalty = optimize.brentq(lambda p: freedom(p) - tuning.FREEDOM * len(x), -20, 10)
    np.testing.assert_allclose(tuning.tune(kappa, waic).smoothed, smooth(waic, log_penalty))


@pytest.mark.parametrize("size", [1, 1e4])
def test_a_cliff_does_not_pass_for_noise(size):
    result = tuning.tune(GRID, size * np.array([1250.0, 1250, 1250, 710, 68, 20, 0, 15]))
    assert result.threshold == pytest.approx(np.std(result.waic - result.smoothed, ddof=1))
    assert result.threshold == pytest.approx(tuning.LARGEST_ALLOWANCE)
    assert GRID[tuning.chosen_position(result)] == 4


def test_a_short_grid_takes_the_minimum():
    assert tuning.chosen_position(tuning.tune(GRID[:3], np.array([100.1, 100, 105]))) == 1


def test_ranks_are_grouped():
    assert padded_ranks([3, 4, 6, 8, 10, 14, 18, 22]) == [3, 6, 6, 10, 10, 22, 22, 22]


def test_the_tuned_model_is_the_chosen_lanes(kind, monkeypatch):
    model = fitted(kind, kappa=[1, 0.75, 0.9])
    assert model.tuning_.kappa.tolist() == [0.75, 0.9, 1]
    assert (model.kappa_, model.waic_) == (
        model.tuning_.kappa[model.tuning_.waic.argmin()],
        model.tuning_.waic.min(),
    )
    assert len(model._fit.job.candidates) == 1
    spilled, spill = [], type(model._fit.candidate.chains[0].draws[0]).spilled
    monkeypatch.setattr(scheduler, "TUNING_BUDGET", 0)
    monkeypatch.setattr(
        "tsbart_jax._model.draws.Draws.spilled", lambda self: spilled.append(1) or spill(self)
    )
    same_draws(fitted(kind, kappa=[1, 0.75, 0.9]), model)
    assert len(spilled) == 6
    assert model.sample_more(5).predict_draws(covariates()).shape[1] == 35


def waves(cycles, n):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"t": np.arange(n) % 24 / 23, "x": rng.uniform(-1, 1, n)})
    return X, 2 * np.sign(X.x) * np.cos(2 * np.pi * cycles * X.t) + rng.normal(0, 0.5, n)


def test_choosing_the_largest_kappa_warns():
    with pytest.warns(SamplingWarning, match="largest on the grid"):
        TSBARTRegressor(target="t", kappa=[0.9, 1.25], n_trees=10, n_chains=1, random_state=0).fit(
            *waves(2, 400)
        )


@pytest.mark.slow
# The jump in x, of 8 noise sds, falls inside a bin, so a row lands on its wrong side.
@pytest.mark.filterwarnings("ignore:The response .y. has wild values")
def test_kappa_follows_the_number_of_cycles():
    model = TSBARTRegressor(target="t", kappa="auto", n_trees=50, n_chains=2, random_state=0)
    assert model.fit(*waves(3, 600)).kappa_ >= 3
    # With no shape in the data the default switches it off, and every kappa fits alike.
    model.set_params(prior=Prior(learn_level=False))
    flat, one, three = (model.fit(*waves(cycles, 600)).kappa_ for cycles in (0, 1, 3))
    print(f"kappa {flat}, {one}, {three}")
    assert flat <= 1
    assert flat <= one
    assert three >= 3

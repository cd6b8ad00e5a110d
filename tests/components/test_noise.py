"""Noise that depends on the covariates and the treatment."""

import jax
import numpy as np
import pandas as pd
import pytest

from tests.outcomes.test_hazards import assert_waic_is_of
from tests.reference import Z
from tests.tables import N, covariates, estimator, same_draws
from tsbart_jax import DataWarning, Treatment, TSBARTRegressor, load

X = covariates()
Y = X.week / 4 + np.where(X.smokes, 3, 0.3) * np.random.default_rng(0).normal(size=N)


def noisy_arm(n):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=n), "t": np.arange(n) % 8, "z": rng.random(n) < 0.2})
    return table, table.a + table.z + np.where(table.z, 4, 0.5) * rng.normal(size=n)


@pytest.mark.parametrize(
    ("treatment", "where"),
    [(None, "with 'z'"), pytest.param("z", "between the arms of 'z'", marks=pytest.mark.slow)],
)
def test_the_default_names_the_column_and_the_option(treatment, where):
    with pytest.warns(DataWarning, match=f"changes {where}.*variance='forest'"):
        estimator(target="t", treatment=treatment).fit(*noisy_arm(2000))


def test_every_result_follows_the_forest(tmp_path):
    model = estimator(variance="forest", n_warmup=100).fit(X, Y)
    widths = np.diff(model.predict_interval(X, noise=True))[:, 0]
    assert widths[X.smokes].mean() > 3 * widths[~X.smokes].mean()
    assert_waic_is_of(model, model.log_likelihood(X, Y), sd_of_y=Y.std())
    model.save(tmp_path / "model")
    longer = estimator(variance="forest", n_warmup=100, n_draws=35).fit(X, Y)
    same_draws(load(tmp_path / "model").sample_more(5), longer)


@pytest.mark.slow
def test_one_arm_is_noisier():
    table, y = noisy_arm(2000)
    model = TSBARTRegressor("t", treatment=Treatment("z", propensity=0.2), variance="forest")
    model.set_params(n_trees=50, random_state=0).fit(table, y)
    effect = model.effect_draws(table)
    assert (np.abs(effect.mean((0, 1)) - 1) < Z * effect.std((0, 1))).all()
    inside = y.between(*model.predict_interval(table, noise=True).T).groupby(table.z)
    assert (np.abs(inside.mean() - 0.95) < Z * np.sqrt(0.95 * 0.05 / inside.size())).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # of so few sweeps
def test_with_the_other_options_on_both_engines_and_on_devices():
    table, weight = X.assign(who=X.index // 8), 1 + X.index % 2
    settings = {"variance": "forest", "groups": "who", "treatment": "smokes", "kappa": [0.9, 1]}
    native, xla = (
        estimator(**settings, n_warmup=0, n_draws=3, engine=engine).fit(table, Y, weight)
        for engine in ("native", "xla")
    )
    np.testing.assert_allclose(*(m.log_likelihood(table, Y) for m in (native, xla)), atol=0.02)
    # An accelerator tests other blocks of trees, so its draws differ.
    spread = estimator(**settings, n_warmup=100, devices=jax.devices()[:2]).fit(table, Y, weight)
    widths = np.diff(spread.predict_interval(table, noise=True))[:, 0]
    assert widths[X.smokes].mean() > 3 * widths[~X.smokes].mean()

import pickle
import subprocess
import sys

import jax
import joblib
import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

from tests.tables import covariates, estimator, fitted, outcome, same_draws

X = covariates()
EXEMPT = {
    "check_supervised_y_2d": "a column vector y is accepted without a warning",
    "check_estimators_pickle": "it puts NaN in the target; test_pickle_and_joblib stands in",
}
SURVIVAL_CHECKS = [
    "check_estimator_cloneable",
    "check_estimator_repr",
    "check_get_params_invariance",
    "check_no_attributes_set_in_init",
    "check_parameters_default_constructible",
    "check_set_params",
    "check_estimators_unfitted",
    "check_valid_tag_types",
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["regressor", "classifier"])
def test_estimator_checks(kind):
    model = estimator(kind, target=0, n_chains=1, n_warmup=100)
    results = estimator_checks.check_estimator(model, expected_failed_checks=EXEMPT, on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert sum(r["status"] == "passed" for r in results) > 40


@pytest.mark.parametrize("name", SURVIVAL_CHECKS)
def test_survival_passes_the_checks_that_fit_nothing(name):
    """The others fit to a one-column y, which is no survival outcome."""
    assert getattr(estimator_checks, name)("TSBARTSurvival", estimator("survival")) is None


def test_pipelines_and_searches(model, kind):
    y, everything = outcome(kind), [(np.arange(len(X)),) * 2]  # one shape, so one compilation
    pipeline = make_pipeline(FunctionTransformer(), estimator(kind))
    assert cross_val_score(pipeline, X, y, cv=everything, error_score="raise") == [
        model.score(X, y)
    ]
    search = GridSearchCV(estimator(kind), {"n_warmup": [40]}, cv=everything, error_score="raise")
    same_draws(search.fit(X, y).best_estimator_, model)


def test_pickle_and_joblib(model, tmp_path):
    joblib.dump(model, tmp_path / "model")
    same_draws(joblib.load(tmp_path / "model"), model)
    assert pickle.loads(pickle.dumps(model)).sample_more(1).trace_["scale"].shape == (2, 31)


def test_64_bit_mode_gives_the_same_draws(regressor):
    jax.config.update("jax_enable_x64", True)
    try:
        np.testing.assert_allclose(fitted().predict_draws(X), regressor.predict_draws(X), atol=1e-4)
    finally:
        jax.config.update("jax_enable_x64", False)


def test_importing_changes_no_setting():
    script = """
import os, jax, sklearn  # scikit-learn sets two OpenMP variables of its own
before = dict(jax.config.values), dict(os.environ)
import tsbart_jax, tsbart_jax.numpyro
assert before[0].items() <= jax.config.values.items() and before[1] == dict(os.environ)
jax.config.update("jax_num_cpu_devices", 2)  # fails if a backend has started
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import joblib
import numpy as np
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks
from threadpoolctl import threadpool_info

from tests.tables import QUICK, covariates, estimator, fitted, outcome, same_draws
from tsbart_jax import TSBARTClassifier, TSBARTCounts, TSBARTRegressor, load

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
@pytest.mark.parametrize("kind", [TSBARTRegressor, TSBARTClassifier, TSBARTCounts])
def test_estimator_checks(kind):
    model = kind(0, **QUICK | {"n_chains": 1, "n_warmup": 100})
    results = estimator_checks.check_estimator(model, expected_failed_checks=EXEMPT, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    if kind is TSBARTCounts:
        failed = {k: e for k, e in failed.items() if "is fractional" not in f"{e} {e.__cause__}"}
    assert failed == {}
    assert sum(r["status"] == "passed" for r in results) > (30 if kind is TSBARTCounts else 40)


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


def test_routing_brings_entries_and_weights_to_each_fit():
    y, weight, entry = outcome("survival"), 1 + np.arange(len(X)) % 2, np.arange(len(X)) % 2
    with sklearn.config_context(enable_metadata_routing=True):
        model = estimator("survival").set_fit_request(entry=True, sample_weight=True)
        search = GridSearchCV(
            model.set_score_request(sample_weight=False), {}, cv=[(np.arange(len(X)),) * 2]
        )
        search.fit(X, y, entry=entry, sample_weight=weight)
    same_draws(search.best_estimator_, estimator("survival").fit(X, y, weight, entry=entry))


class Own(TSBARTRegressor):
    def __init__(self, size=10):
        super().__init__(**estimator(n_trees=size).get_params())
        self.size = size

    def predict(self, X):
        return super().predict(X) + self.size


def test_a_subclass_fits_clones_pickles_and_saves(regressor, tmp_path):
    model = pickle.loads(pickle.dumps(sklearn.clone(Own()).fit(X, outcome("regressor"))))
    np.testing.assert_array_equal(model.predict(X), regressor.predict(X) + 10)
    model.save(tmp_path / "model")
    same_draws(load(tmp_path / "model"), regressor)


def test_threads_share_a_model_and_leave_it_alone(model, kind):
    def read(shared):
        results = (
            shared.predict_draws(X),
            shared.ice(X, "city").mean,
            shared.log_likelihood(X, outcome(kind)),
        )
        return np.concatenate([part.ravel() for part in results]), str(shared.summary())

    def threads():
        return {library["filepath"]: library["num_threads"] for library in threadpool_info()}

    fresh, expected, blas = pickle.loads(pickle.dumps(model)), read(model), threads()
    attributes, content = dict(vars(fresh)), pickle.dumps(fresh)
    with ThreadPoolExecutor(8) as pool:
        for values, text in pool.map(read, [fresh] * 8):
            np.testing.assert_allclose(values, expected[0], atol=1e-12)
            assert text == expected[1]
    assert all(value is attributes[name] for name, value in vars(fresh).items())
    assert (pickle.dumps(fresh), threads()) == (content, blas)


@pytest.mark.parametrize(
    "start", [pytest.param("jax.numpy.ones(1)", marks=pytest.mark.slow), "fitted()"]
)
def test_a_forked_child_predicts_and_refuses_to_fit(start):
    script = f"""
import os, signal, jax, pandas
from tests.tables import fitted
from tsbart_jax import load
{start}
if child := os.fork():
    raise SystemExit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
signal.alarm(60)
rows = pandas.read_csv("tests/files/v1-rows.csv", parse_dates=["seen"])
load("tests/files/v1-regressor.tsbart").predict(rows)
try:
    fitted()
except RuntimeError as error:
    os._exit("'spawn'" not in str(error))
os._exit(1)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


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

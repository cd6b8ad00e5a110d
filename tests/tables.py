"""One small synthetic table that most tests share, so that they share its compiled programs."""

import os
import warnings

import jax
import numpy as np
import pandas as pd

from tsbart_jax import TSBARTClassifier, TSBARTRegressor, TSBARTSurvival
from tsbart_jax._running import compiling, placement

# Short fits spend their time compiling, and this at least halves it. Long studies set OPTIMISED,
# so that they test the options that users get on all but the tiniest data.
UNOPTIMISED = {"xla_backend_optimization_level": 0}
compiling.SMALL_CPU_OPTIONS.update(UNOPTIMISED)
if not os.environ.get("OPTIMISED"):
    compiling.SMALL_CPU_OPTIONS["xla_cpu_parallel_codegen_split_count"] = 1
    placement.TINY = float("inf")
    jax.config.update("jax_disable_most_optimizations", True)

N = 120
UNDERFITTED = "The noise changes"  # what so few trees miss of the table looks like noise
QUICK = {"n_trees": 10, "n_chains": 2, "n_warmup": 40, "n_draws": 30, "random_state": 0}


def covariates():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "week": np.arange(N) % 8 + 1,
            "age": rng.normal(30, 5, N).round(3),
            "city": rng.choice(["Ayr", "Bath", "Cork"], N),
            "smokes": rng.random(N) < 0.4,
            "dose": np.where(rng.random(N) < 0.2, np.nan, rng.integers(0, 5, N)),
        }
    )
    return X


def outcome(kind):
    X, rng = covariates(), np.random.default_rng(1)
    y = (np.sin(X.week / 2) * (X.age - 30) / 5 + (X.city == "Ayr") + rng.normal(0, 0.5, N)).rename(
        "y"
    )
    if kind == "survival":
        time = np.clip(np.round(4 - y + rng.normal(size=N)), 1, 6)
        return pd.DataFrame({"time": time, "event": rng.random(N) < 0.7})
    return y if kind == "regressor" else (y > 0.3).map({True: "yes", False: "no"})


def estimator(kind="regressor", **settings):
    if kind == "survival":
        return TSBARTSurvival(**QUICK | settings)
    make = TSBARTRegressor if kind == "regressor" else TSBARTClassifier
    return make(**{"target": "week"} | QUICK | settings)


def fitted(kind="regressor", **settings):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", UNDERFITTED)
        return estimator(kind, **settings).fit(covariates(), outcome(kind))


def same_draws(first, second, X=None):
    X = covariates() if X is None else X
    np.testing.assert_array_equal(first.predict_draws(X), second.predict_draws(X))

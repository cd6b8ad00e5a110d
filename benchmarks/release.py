"""Times as ratios to release 0.3's. The two take turns, each measure in a process of its own.

mkdir released && git archive 2c68181 tsbart_jax native | tar -x -C released
python released/native/build.py released/tsbart_jax/_native
python -m benchmarks.release released

Each fits its own default model. Set ENGINE=xla to time the fallback.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import cohort, large
from benchmarks.common import announce, hush, job_of, on_cores, rmse, show, timed
from tsbart_jax import TSBARTRegressor, TSBARTSurvival, datasets

SETTINGS = {"random_state": 0, "engine": os.environ.get("ENGINE", "auto")}


def first_fit(model, X, y):
    seconds, job = timed(model.fit, X, y)[0], job_of(model)
    return {"fit, s": seconds, "compiling, s": job.compile_seconds}


def regression():
    """A first fit of 1,000 rows, and then 10,000 curves from it."""
    data = datasets.make_simulation1(10_000, random_state=0)
    found = first_fit(model := TSBARTRegressor("t", **SETTINGS), data.X[:1000], data.y[:1000])
    return found | {"10,000 curves, s": timed(model.predict_curves, data.X)[0]}


def survival():
    """1,000 subjects with continuous times, whose hazards differ a thousandfold."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1000, 5)))
    time = rng.weibull(1.3, 1000) * np.exp(2 * X[0] + 1.5 * X[1] * (X[2] > 0))
    last = rng.exponential(3, 1000)
    return first_fit(TSBARTSurvival(**SETTINGS), X, np.c_[np.minimum(time, last), time <= last])


def short_chains(n, n_chains):
    """Of 25 + 75 sweeps. The seconds omit compiling."""
    (X, y, _), (new, _, truth) = large.simulate(n, 0), large.simulate(2000, 1)
    model = TSBARTRegressor("t", **SETTINGS | large.SHORT | {"n_chains": n_chains})
    seconds = timed(model.fit, X, y)[0] - job_of(model).compile_seconds
    return {"s": seconds, "RMSE": rmse(model.predict(new), truth)}


def sweep(n, continuous):
    """Milliseconds, in a chain that has warmed up. Every draw is kept."""
    data, rng = datasets.make_simulation1(n, random_state=0), np.random.default_rng(0)
    X = data.X.assign(t=data.X.t + rng.random(n)) if continuous else data.X
    model = TSBARTRegressor("t", n_chains=1, n_warmup=200, n_draws=1, init="roots", **SETTINGS)
    model.fit(X, data.y)
    spent = [job_of(model.sample_more(100)).sample_seconds for _ in range(4)]
    return 10 * np.diff(spent).min()


def sweeps():
    """At 10,000 rows, with 8 values of the target and with a continuous one."""
    coarse, continuous = sweep(10_000, False), sweep(10_000, True)
    return {"coarse, ms": coarse, "continuous, ms": continuous}


MEASURES = {  # name: (function, cores)
    "regression": (regression, 2),
    "survival": (survival, 2),
    "sweeps": (sweeps, 1),
    "100,000": (functools.partial(short_chains, 10**5, 8), 2),
    "100,000 in one chain": (functools.partial(short_chains, 10**5, 1), 1),
    "a million in one chain": (functools.partial(short_chains, 10**6, 1), 1),
    "cohort": (lambda: cohort.fit_cohort(4_553_868, {"engine": SETTINGS["engine"]}), 2),
}


def measure(name, package):
    """With an empty cache."""
    root = Path(__file__).parents[1]
    command = [sys.executable, "-P", "-m", "benchmarks.release", package, name, "--here"]
    with tempfile.TemporaryDirectory() as cache, on_cores(MEASURES[name][1]):
        variables = {"PYTHONPATH": f"{package}{os.pathsep}{root}", "TSBART_JAX_CACHE": cache}
        output = subprocess.check_output(command, env=os.environ | variables)
    return json.loads(output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="which holds the release's tsbart_jax")
    parser.add_argument("names", nargs="*", default=list(MEASURES))
    parser.add_argument("--here", action="store_true", help="one measure, of the package imported")
    options, rows = parser.parse_args(), []
    hush()
    if options.here:
        print(json.dumps(MEASURES[options.names[0]][0](), default=float))
        sys.exit()
    announce()
    for name in options.names:
        theirs, ours = (
            measure(name, package) for package in (options.folder, Path(__file__).parents[1])
        )
        for key, value in ours.items():
            ratio = value / theirs[key] if isinstance(value, float) and theirs[key] else np.nan
            rows.append({"": f"{name}: {key}", "now": value, "0.3": theirs[key], "ratio": ratio})
    show("Beside release 0.3", rows)

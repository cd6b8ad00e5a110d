"""Times as ratios to release 0.2's. The two take turns, each measure in a process of its own.

mkdir released && git archive 695083f tsbart_jax | tar -x -C released
python -m benchmarks.release released

Both fit that release's model. Set ENGINE=xla to time the fallback.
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

from benchmarks import cohort
from benchmarks.common import announce, hush, job_of, on_cores, show, timed
from benchmarks.sweep import bare_pass_seconds
from tsbart_jax import Prior, TSBARTRegressor, TSBARTSurvival, datasets

ALIKE = {"prior": Prior(adaptive=False)} if hasattr(Prior, "adaptive") else {}
if hasattr(TSBARTRegressor, "engine"):
    ALIKE["engine"] = os.environ.get("ENGINE", "auto")


def fit(X, y, **settings):
    return TSBARTRegressor("t", random_state=0, **ALIKE | settings).fit(X, y)


def waiting():
    data = datasets.make_simulation1(1000, random_state=0)
    return {"s": timed(fit, data.X, data.y, n_chains=1, n_warmup=250, n_draws=250)[0]}


def curves():
    data = datasets.make_simulation1(10_000, random_state=0)
    return {"s": timed(fit(data.X[:1000], data.y[:1000]).predict_curves, data.X)[0]}


def sweep(n, continuous=False):
    """Of a chain that has warmed up. Every draw is kept."""
    data, rng = datasets.make_simulation1(n, random_state=0), np.random.default_rng(0)
    X = data.X.assign(t=data.X.t + rng.random(n)) if continuous else data.X
    n_sweeps = int(np.clip(4e6 / n, 20, 1000))
    model = fit(X, data.y, n_chains=1, n_warmup=min(n_sweeps * 2, 200), n_draws=1, init="roots")
    spent = [job_of(model.sample_more(n_sweeps)).sample_seconds for _ in range(3)]
    seconds = np.diff(spent).min() / n_sweeps
    return {"ms": 1e3 * seconds, "over a bare pass": seconds / bare_pass_seconds(n)}


def survival():
    """1,000 subjects with continuous times, and default settings."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1000, 5)))
    time, last = rng.weibull(1.3, 1000) * np.exp(X[0] / 2), rng.exponential(3, 1000)
    y = np.c_[np.minimum(time, last), time <= last]
    seconds, model = timed(TSBARTSurvival(random_state=0, **ALIKE).fit, X, y)
    return {"first fit, s": seconds, "of it sampling, s": job_of(model).sample_seconds}


def kappas():
    data = datasets.make_simulation1(1000, random_state=0)
    seconds, model = timed(fit, data.X, data.y, kappa="auto")
    return {"first fit, s": seconds, "of it sampling, s": job_of(model).sample_seconds}


MEASURES = {  # name: (function, cores)
    "first": (waiting, 2),
    "repeat": (waiting, 2),
    "curves": (curves, 2),
    **{f"sweep{k}": (functools.partial(sweep, 10**k), 1) for k in (3, 4, 5, 6)},
    **{f"continuous{k}": (functools.partial(sweep, 10**k, True), 1) for k in (3, 4, 5)},
    "survival": (survival, 1),
    "kappas": (kappas, 2),
    "cohort": (lambda: cohort.fit_cohort(4_553_868, ALIKE), 2),
}


def measure(name, package):
    """With an empty cache, apart from `repeat`, which is the second of two processes."""
    root = Path(__file__).parents[1]
    command = [sys.executable, "-P", "-m", "benchmarks.release", package, name, "--here"]
    with tempfile.TemporaryDirectory() as cache, on_cores(MEASURES[name][1]):
        variables = {"PYTHONPATH": f"{package}{os.pathsep}{root}", "TSBART_JAX_CACHE": cache}
        for _ in range(1 + (name == "repeat")):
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
            rows.append({"": f"{name}: {key}", "now": value, "0.2": theirs[key], "ratio": ratio})
    show("Beside release 0.2", rows)

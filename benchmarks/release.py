"""Times as ratios to release 0.1's. The two take turns, each measure in a process of its own.

mkdir first && git archive e778a97 tsbart_jax | tar -x -C first
python -m benchmarks.release first
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import cohort, large
from benchmarks.common import announce, hush, job_of, on_cores, one_chain, show, timed
from tsbart_jax import TSBARTRegressor, TSBARTSurvival, datasets
from tsbart_jax._posterior.diagnostics import mixing


def waiting():
    data = datasets.make_simulation1(1000, random_state=0)
    return {"fit, s": timed(one_chain, data.X, data.y, 250, 250)[0]}


def curves():
    data = datasets.make_simulation1(10_000, random_state=0)
    model = TSBARTRegressor("t", random_state=0).fit(data.X[:1000], data.y[:1000])
    return {"s": timed(model.predict_curves, data.X)[0]}


def sweep():
    """ESS is the median over 200 fitted values."""
    row = {}
    for n, n_draws in [(1000, 2000), (10_000, 400)]:
        data = datasets.make_simulation1(n, random_state=0)
        fits = [one_chain(data.X, data.y, 200, n_draws) for _ in range(2)]
        seconds = min(job_of(fit).sample_seconds for fit in fits) / (200 + n_draws)
        ess = np.median(mixing(fits[0].predict_draws(data.X[:200])).ess)
        row |= {f"{n:,} rows, ms": 1e3 * seconds, f"{n:,} rows, ESS per s": ess / n_draws / seconds}
    return row


def survival():
    """1,000 subjects with continuous times, and default settings."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1000, 5)))
    time, last = rng.weibull(1.3, 1000) * np.exp(X[0] / 2), rng.exponential(3, 1000)
    y = np.c_[np.minimum(time, last), time <= last]
    seconds, model = timed(TSBARTSurvival(random_state=0).fit, X, y)
    return {"first fit, s": seconds, "of it sampling, s": job_of(model).sample_seconds}


MEASURES = {  # name: (function, cores)
    "first": (waiting, 2),
    "repeat": (waiting, 2),
    "curves": (curves, 2),
    "sweep": (sweep, 1),
    "survival": (survival, 1),
    "large": (lambda: large.one_fit("default", 10**5), 1),
    "cohort": (lambda: cohort.fit_cohort(4_553_868, {}), 2),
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
            rows.append({"": f"{name}: {key}", "now": value, "0.1": theirs[key], "ratio": ratio})
    show("Beside release 0.1", rows)

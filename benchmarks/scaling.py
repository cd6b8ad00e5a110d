"""Time and memory as each size grows tenfold, on one core."""

import argparse

import numpy as np

from benchmarks.common import announce, isolated, job_of, peak_gb, show
from tsbart_jax import TSBARTRegressor, datasets

SWEEPS = 50
CASES = {
    "usual: 10,000 rows, 4 columns, 8 values of t": {},
    "40 columns": {"p": 40},
    "2,000 trees": {"n_trees": 2000},
    "80 values of t": {"n_values": 80},
    "10,000 values of t": {"n_values": 10**6},
    "80 values of t, kappa 10": {"n_values": 80, "kappa": 10},
    "10 lanes": {"n_chains": 10},
    "100,000 rows": {"n": 100_000},
    "1,000,000 rows": {"n": 1_000_000},
}


def measure(case):
    settings = {"n": 10_000, "p": 4, "n_values": 8, "n_chains": 1} | case
    n, p, n_values = (settings.pop(name) for name in ("n", "p", "n_values"))
    data, rng = datasets.make_simulation1(n, p, random_state=0), np.random.default_rng(0)
    X = data.X.assign(t=np.linspace(1, 8, n_values)[rng.integers(n_values, size=n)])
    y = data.truth(X) + rng.standard_normal(n)
    model = TSBARTRegressor(
        target="t", n_warmup=SWEEPS - 10, n_draws=10, random_state=0, **settings
    )
    first = job_of(model.fit(X, y))
    peak = peak_gb()
    seconds = [job_of(model.fit(X, y)).sample_seconds for _ in range(3)]
    return {
        "ms per sweep": 1e3 * np.median(seconds) / SWEEPS,
        "peak GB": peak,
        "compile, s": first.compile_seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name holds this")
    only = parser.parse_args().only
    announce()
    show(
        "Scaling",
        [{"case": name} | isolated(measure, case) for name, case in CASES.items() if only in name],
    )

"""The smooth term, against `Prior(smooth=False)`, on synthetic data whose truth is known.

Each fit has two chains of 300 + 300 sweeps. The term was tuned on data sets from 100 on.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.common import SHORT, announce, covered, hush, job_of, logged, rmse, show
from tsbart_jax import Prior, TSBARTRegressor
from tsbart_jax._posterior.diagnostics import mixing

N_ROWS, N_NEW, N_VALUES = 1000, 500, 20
# Of uniform covariates x, as (column, row), beside a curve in the target and noise of sd 1.
TRUTHS = {
    "linear": lambda x: 3 * x[0] - 2 * x[1] + 2 * x[2] + x[3] - x[4],
    "Friedman": lambda x: (
        10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    ),
    "steps": lambda x: 2 * (x[0] > 0.5) - 1.5 * (x[1] > 0.3) + (x[2] > 0.7) * (1 + (x[3] > 0.5)),
    "no effect": lambda x: 0 * x[0],
}
WIDE = "linear, among 1,000 columns"


def one_set(truth, smooth, number):
    rng, n_columns = np.random.default_rng([34, number]), 1000 if truth == WIDE else 10
    x = rng.random((n_columns, N_ROWS + N_NEW))
    X = pd.DataFrame(x.T).add_prefix("x").assign(t=rng.integers(0, N_VALUES, x.shape[1]))
    mean = np.sin(5 * X.t.to_numpy() / N_VALUES) + TRUTHS[truth.partition(",")[0]](x)
    y, prior = mean + rng.normal(size=len(X)), Prior(smooth=smooth, sparse=truth == WIDE)
    model = TSBARTRegressor("t", prior=prior, n_jobs=1, **SHORT).fit(X[:N_ROWS], y[:N_ROWS])
    draws = model.predict_draws(X[N_ROWS:])
    return {
        "RMSE": rmse(draws.mean((0, 1)), mean[N_ROWS:]),
        "coverage": covered(*np.quantile(draws, [0.025, 0.975], axis=(0, 1)), mean[N_ROWS:]),
        "effective draws": np.median(mixing(draws[..., :100]).ess),
        "seconds": job_of(model).sample_seconds,
    }


def row(truth, options):
    ours, without = (
        pd.DataFrame(
            logged(options.log, one_set, truth, on, i) for i in range(*options.sets)
        ).mean()
        for on in (True, False)
    )
    ratios = (ours / without).drop("coverage").add_suffix(", over that without")
    return {"truth": truth, **ours[["RMSE", "coverage"]], "without": without.coverage, **ratios}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("truths", nargs="*", default=[*TRUTHS, WIDE])
    parser.add_argument("--sets", type=int, nargs=2, default=[0, 10])
    parser.add_argument("--log", default="smooth")
    options = parser.parse_args()
    announce()
    hush()
    show("With the smooth term", [row(truth, options) for truth in options.truths])

"""Error and coverage on synthetic data with sharp shapes, to which the trees must adapt.

Each fit has two chains of 300 + 300 sweeps. The priors were tuned on data sets from 100 on.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.common import announce, covered, hush, logged, rmse, show
from tsbart_jax import Prior, TSBARTClassifier, TSBARTRegressor, TSBARTSurvival
from tsbart_jax._posterior.diagnostics import mixing

N_VALUES, N_NEW, SIZES = 20, 300, {"continuous": 2000, "binary": 4000, "survival": 1000}
KAPPAS = 2, 4, 8  # besides 1, for the best on a grid
# Of the covariates and of the target s, from 0 to 1. Three rows in ten have `c`.
SHARP = {
    "wave": lambda X, s: 0.5 * X.a + 1.2 * X.c * np.sin(18 * s),
    "bump": lambda X, s: 0.5 * X.a + 2 * X.c * np.exp(-(((s - 0.6) / 0.07) ** 2)),
    "surge": lambda X, s: 0.5 * X.a + 2.5 * X.c * s**10,
    "step": lambda X, s: 0.5 * X.a + 1.5 * X.c * (s > 0.5),
}
PLAIN = {
    "smooth": lambda X, s: np.tanh(X.a) * (0.5 + s) + 0.6 * np.sign(X.b) * np.cos(2 * s),
    "small": lambda X, s: 0.2 * (X.a + X.b + X.d + X.e + X.f + X.g + X.h + X.i * s),
    "none": lambda X, s: 0 * X.a,
}


def one_set(outcome, shape, kappa, number):
    """A `kappa` of None is the default model, and any other is without `adaptive`."""
    shapes, n = SHARP | PLAIN, SIZES[outcome]
    rng = np.random.default_rng([list(SIZES).index(outcome), list(shapes).index(shape), number])
    X = pd.DataFrame(rng.normal(size=(n + N_NEW, 8)), columns=list("abdefghi"))
    X["c"] = rng.random(len(X)) < 0.3
    settings = {"n_chains": 2, "n_warmup": 300, "n_draws": 300, "random_state": number}
    settings |= {"prior": Prior(adaptive=False), "kappa": kappa} if kappa else {}
    if outcome == "survival":
        truth = np.transpose([0.6 * shapes[shape](X, s) - 1.9 for s in np.linspace(0, 1, N_VALUES)])
        time = np.c_[rng.normal(size=truth.shape) < truth, np.ones(len(X))].argmax(1) + 1
        y = np.c_[np.minimum(time, N_VALUES), time <= N_VALUES]
        model = TSBARTSurvival(grid=np.arange(1, N_VALUES + 1), **settings)
    else:
        X["t"] = rng.integers(0, N_VALUES, len(X))
        s = X.t / (N_VALUES - 1)
        truth = (0.5 * np.sin(3 * s) - 0.5 + shapes[shape](X, s)).to_numpy(float)
        y = truth + rng.normal(size=len(X))
        kind, y = (TSBARTClassifier, y > 0) if outcome == "binary" else (TSBARTRegressor, y)
        model = kind("t", warp="none", **settings)
    draws = model.fit(X[:n], y[:n]).predict_draws(X[n:], latent=True)
    link = np.asarray if outcome == "continuous" else special.ndtr
    return {
        "RMSE": rmse(link(draws).mean((0, 1)), link(truth[n:])),
        "coverage": covered(*np.quantile(draws, [0.025, 0.975], axis=(0, 1)), truth[n:]),
        "ESS": np.median(mixing(draws[:, :, :30]).ess),
    }


def row(outcome, shape, options):
    def means(kappa):
        sets = range(*options.sets)
        return pd.DataFrame(
            logged(options.log, one_set, outcome, shape, kappa, i) for i in sets
        ).mean()

    ours = means(None)
    found = {"outcome": outcome, "truth": shape, **ours}
    if options.grid:
        plain = means(1)
        found |= {"coverage without": plain.coverage, "ESS ratio": ours.ESS / plain.ESS}
    if options.grid and shape in SHARP:
        found["RMSE over the best kappa's"] = ours.RMSE / min(means(k).RMSE for k in (1, *KAPPAS))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outcomes", nargs="+", default=list(SIZES))
    parser.add_argument("--shapes", nargs="+", default=[*SHARP, *PLAIN])
    parser.add_argument("--sets", type=int, nargs=2, default=[0, 3])
    parser.add_argument("--grid", action="store_true", help="compare with fixed kappas too")
    parser.add_argument("--log", default="shapes")
    options = parser.parse_args()
    announce()
    hush()
    cases = itertools.product(options.outcomes, options.shapes)
    show("Sharp and plain shapes", [row(*case, options) for case in cases])

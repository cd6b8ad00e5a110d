"""Coverage and width of the 95% bands on synthetic data, with default settings."""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.common import announce, covered, logged, rmse, show
from tsbart_jax import DataWarning, TSBARTClassifier, TSBARTRegressor, TSBARTSurvival

OUTCOMES, EFFECTS = ("continuous", "binary", "survival"), {"no": 0, "weak": 0.25, "strong": 1}
N_PERIODS, N_VALUES, N_NEW = 5, 12, 200


def surface(X, s, size):
    """On the scale of the noise. `s` is the target, from 0 to 1."""
    return 0.7 * np.sin(5 * s) + size * (np.tanh(X.a) * (0.5 + s) + 0.6 * np.sign(X.b) / 2)


def one_set(outcome, effect, n, number):
    rng = np.random.default_rng([OUTCOMES.index(outcome), list(EFFECTS).index(effect), n, number])
    X, size = pd.DataFrame(rng.normal(size=(n + N_NEW, 4)), columns=list("abcd")), EFFECTS[effect]
    with warnings.catch_warnings(record=True, action="always") as raised:
        if outcome == "survival":
            truth = special.ndtr(
                [surface(X, s, size) / 2 - 1 for s in np.linspace(0, 1, N_PERIODS)]
            ).T
            fails = np.c_[rng.random(truth.shape) < truth, np.ones(len(X))].argmax(1) + 1
            last = np.minimum(rng.integers(2, 3 * N_PERIODS, len(X)), N_PERIODS)
            y = np.c_[np.minimum(fails, last), fails <= last]
            model = TSBARTSurvival(grid=np.arange(1, N_PERIODS + 1), random_state=number)
            model.fit(X[:n], y[:n])
        else:
            X["t"] = rng.integers(0, N_VALUES, len(X))
            truth = surface(X, X.t / (N_VALUES - 1), size).to_numpy()
            y, kind = truth + rng.normal(size=len(X)), TSBARTRegressor
            if outcome == "binary":
                y, truth, kind = y > 0, special.ndtr(truth), TSBARTClassifier
            model = kind("t", random_state=number).fit(X[:n], y[:n])
    draws = model.predict_draws(X[n:])
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    return {
        "coverage": covered(lower, upper, truth[n:]),
        "width": np.mean(upper - lower),
        "RMSE": rmse(draws.mean((0, 1)), truth[n:]),
        "warned": any(warning.category is DataWarning for warning in raised),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sets", type=int, nargs=2, default=[0, 30], help="the first, and one past the last"
    )
    parser.add_argument("--sizes", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--outcomes", nargs="+", default=OUTCOMES)
    parser.add_argument("--effects", nargs="+", default=list(EFFECTS))
    parser.add_argument("--log", default="calibration")
    options, rows = parser.parse_args(), []
    announce()
    for cell in itertools.product(options.outcomes, options.effects, options.sizes):
        found = pd.DataFrame(logged(options.log, one_set, *cell, i) for i in range(*options.sets))
        worst = {"worst": found.coverage.min(), "under 0.8": (found.coverage < 0.8).sum()}
        means = found[["width", "RMSE"]].mean()
        names = dict(zip(("outcome", "effect", "n"), cell, strict=True))
        rows.append(
            names
            | {"coverage": found.coverage.mean(), **worst, **means, "warned": found.warned.sum()}
        )
    show(f"Data sets {options.sets[0]} to {options.sets[1] - 1}", rows)

"""What each option adds to a sweep: one chain on one core, in turn with the plain fit."""

import argparse

import numpy as np
import pandas as pd

from benchmarks.common import announce, isolated, job_of, peak_gb, show, timed
from tsbart_jax import Prior, TSBARTClassifier, TSBARTCounts, TSBARTRegressor

OPTIONS = {
    "none": {},
    "the paper's model": {"baseline": "mean", "warp": "none", "prior": Prior(learn_level=False)},
    "adaptive=False": {"prior": Prior(adaptive=False)},
    "groups": {"groups": "who"},
    "variance forest": {"variance": "forest"},
    "counts": {},
    "2 classes": {},
    "3 classes": {},
    "smooth variance": {"variance": "smooth"},
    "Student errors": {"errors": "student"},
    "treatment": {"treatment": "z"},
    "sparse": {"prior": Prior(sparse=True)},
    "sparse, 1,000 columns": {"prior": Prior(sparse=True)},
}

OUTCOMES = {  # the estimator, and its y from a continuous one
    "counts": (TSBARTCounts, lambda y: np.floor(np.exp(y / 2))),
    "2 classes": (TSBARTClassifier, lambda y: y > 0),
    "3 classes": (TSBARTClassifier, lambda y: np.digitize(y, [-1, 1])),
}


def simulate(n, n_columns=10):
    """Subjects with ten visits each, at times of their own."""
    rng, who = np.random.default_rng(0), np.arange(n) // 10
    X = pd.DataFrame(rng.normal(size=(n // 10, n_columns)).astype(np.float32)[who]).add_prefix("x")
    X = X.assign(t=rng.integers(0, 20, n), z=rng.random(n) < 0.5, who=who)
    return X, np.sin(X.t / 4) * X.x0 + X.x1 + rng.normal(size=n // 10)[who] + rng.normal(size=n)


def sweeps(n, names, n_sweeps):
    def seconds(name):
        X, y = simulate(n, 1000 if "columns" in name else 10)
        kind, outcome = OUTCOMES.get(name, (TSBARTRegressor, np.asarray))
        X = X if name == "groups" else X.drop(columns="who")
        model = kind(
            "t",
            init="roots",
            n_chains=1,
            n_warmup=n_sweeps,
            n_draws=n_sweeps,
            random_state=0,
            **OPTIONS[name],
        )
        return job_of(model.fit(X, outcome(y))).sample_seconds

    times = np.min([[seconds(name) for name in names] for _ in range(2)], axis=0)
    return [
        {
            "rows": f"{n:,}",
            "option": name,
            "ms per sweep": 500 * seconds / n_sweeps,
            "over none": seconds / times[0],
        }
        for name, seconds in zip(names, times, strict=True)
    ]


def many_groups():
    """50 draws a chain already fill the room that the groups' curves get, as the default 500 do."""
    X, y = simulate(10**6, 4)
    seconds, model = timed(
        TSBARTRegressor("t", groups="who", n_warmup=5, n_draws=50, random_state=0).fit, X, y
    )
    model.predict_curves(X[:100])
    return {"fit, s": seconds, "peak GB": peak_gb()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["small", "large", "memory"])
    options = parser.parse_args()
    announce()
    if options.part == "memory":
        show("100,000 subjects by 10 visits", [isolated(many_groups, n_cores=2)])
    else:
        arguments = (
            (1000, list(OPTIONS), 400)
            if options.part == "small"
            else (10**6, ["none", "groups"], 8)
        )
        show("Time per sweep", isolated(sweeps, *arguments))

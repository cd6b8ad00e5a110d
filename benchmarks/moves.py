"""Grow and prune alone, against all four moves: effective draws per second and held-out error."""

import numpy as np
import pandas as pd

from benchmarks.common import announce, hush, job_of, show
from benchmarks.league import load_regression
from tsbart_jax import TSBARTRegressor, datasets
from tsbart_jax._posterior.diagnostics import mixing

N_TRAIN = 1000


def problems():
    """Each is (X, y, what held-out predictions are scored against, the target)."""
    data = datasets.make_simulation1(2000, random_state=0)
    yield "Simulation 1", data.X, data.y, data.truth(data.X), "t"
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-1, 1, (2000, 4)), columns=list("abcd")).assign(t=data.X.t)
    mean = 2 * np.sign(X.a * X.b) * np.cos(X.t / 3) + 3 * (X.a > 0.3) * (X.c < 0) * (X.d > -0.2)
    yield "interactions", X, mean + rng.standard_normal(len(X)), mean, "t"
    X, y, target = load_regression("Gestation")
    yield "Gestation", X, y, y, target


if __name__ == "__main__":
    announce()
    hush()
    rows = []
    for name, X, y, truth, target in problems():
        for moves in ("grow_prune", "all"):
            model = TSBARTRegressor(target=target, moves=moves, n_chains=2, random_state=0)
            job = job_of(model.fit(X[:N_TRAIN], y[:N_TRAIN]))
            ess = np.median(mixing(model.predict_draws(X[N_TRAIN : N_TRAIN + 200])).ess)
            error = np.sqrt(np.mean((model.predict(X[N_TRAIN:]) - truth[N_TRAIN:]) ** 2))
            rows.append(
                {
                    "data": name,
                    "moves": moves,
                    "sampling, s": job.sample_seconds,
                    "ESS": ess,
                    "ESS per s": ess / job.sample_seconds,
                    "held-out RMSE": f"{error:.4g}",
                }
            )
    show("Two chains of 500 + 500 sweeps", rows)

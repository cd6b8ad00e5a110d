"""What the convergence warning sees, beside how far another seed would move the answer."""

import numpy as np

from benchmarks.common import announce, hush, show
from tsbart_jax import TSBARTRegressor, datasets
from tsbart_jax._posterior.diagnostics import drift, mixing

CASES = [(1.0, 500, 500), (0.3, 500, 500), (0.05, 500, 500), (0.05, 10, 500), (0.05, 10, 50)]


def measure(noise, n_warmup, n_draws):
    data = datasets.make_simulation1(800, random_state=0)
    y = data.truth(data.X) + np.random.default_rng(0).normal(0, noise, 800)
    model = TSBARTRegressor(target="t", n_warmup=n_warmup, n_draws=n_draws, random_state=0)
    draws = model.fit(data.X, y).predict_draws(data.X)
    error = draws.mean(1).std(0, ddof=1) / np.sqrt(len(draws)) / draws.std((0, 1))
    return {
        "noise sd": noise,
        "warm-up": str(n_warmup),
        "draws": str(n_draws),
        "median R-hat": f"{np.median(mixing(draws).r_hat):.2f}",
        "drift": f"{drift(model.trace_['log_likelihood']):.1f}",
        "Monte Carlo error over posterior sd": f"{np.median(error):.2f}",
        "warns": "yes" if "chains disagree" in str(model.summary()) else "no",
    }


if __name__ == "__main__":
    announce()
    hush()
    show("Simulation 1, 800 rows, four chains", [measure(*case) for case in CASES])

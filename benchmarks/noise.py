"""A variance forest against a constant variance and stochtree's, on the league's later data sets.

The score is the held-out log predictive density per row, where higher is better.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.common import SHORT, announce, hush, logged, show
from benchmarks.league import N_FOLDS, load_regression, numeric, training
from tsbart_jax import TSBARTRegressor

SETS = "quakes", "Wage", "concrete", "College", "SaratogaHouses", "Carseats"


def stochtree(X, y, train):
    from stochtree import BARTModel

    x, model = numeric(X).to_numpy(), BARTModel()
    model.sample(
        x[train],
        y[train].to_numpy(float),
        X_test=x[~train],
        num_gfr=10,
        num_mcmc=600,
        general_params={"random_seed": 0, "num_threads": 1, "sample_sigma2_global": False},
        variance_forest_params={"num_trees": 40},
    )
    new = y[~train].to_numpy()[:, None]
    return stats.norm.logpdf(new, model.y_hat_test, np.sqrt(model.sigma2_x_test)).T


def one_fold(method, name, fold):
    X, y, target = load_regression(name)
    train, found = training(len(y), fold), {}
    if method == "stochtree":
        densities = stochtree(X, y, train)
    else:
        model = TSBARTRegressor(target, variance=method, **SHORT).fit(X[train], y[train])
        densities = np.concatenate(model.log_likelihood(X[~train], y[~train]))
        lower, upper = model.predict_interval(X[~train], noise=True).T
        third = pd.qcut(stats.rankdata(upper - lower, "ordinal"), 3, labels=False)
        found = y[~train].between(lower, upper).groupby(third).mean().add_prefix("third ").to_dict()
    return found | {"score": special.logsumexp(densities, 0, 1 / len(densities)).mean()}


def row(name):
    forest, constant, peer = (
        pd.DataFrame(logged("noise", one_fold, method, name, k) for k in range(N_FOLDS)).mean()
        for method in ("forest", "constant", "stochtree")
    )
    return {
        "data": name,
        "gain on a constant": f"{forest.score - constant.score:.3f}",
        "gain on stochtree": f"{forest.score - peer.score:.3f}",
        "coverage, by third of the sd": ", ".join(f"{c:.3f}" for c in forest.filter(like="third")),
    }


if __name__ == "__main__":
    announce()
    hush()
    show("variance='forest'", list(map(row, SETS)))

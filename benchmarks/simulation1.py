"""The paper's Simulation 1: held-out log density, where higher is better, and error in the mean.

The paper's score averages the log density over draws. The predictive score averages the density.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import special, stats

from benchmarks import peers, study
from benchmarks.common import with_error
from tsbart_jax import TSBARTRegressor, datasets
from tsbart_jax._results.tuning import AUTO_GRID

N_TEST, SIZES = 500, (100, 500, 1000, 2500)
PAPER = {  # p: (tsBART, BART) at each n
    4: [(-1.92, -1.97), (-1.74, -1.80), (-1.72, -1.76), (-1.67, -1.68)],
    8: [(-2.07, -2.18), (-1.92, -2.02), (-1.91, -1.95), (-1.87, -1.88)],
    20: [(-2.31, -2.59), (-2.28, -2.41), (-2.27, -2.31), (-2.32, -2.27)],
}


def one_replicate(cell, number, options):
    n, half = cell["n"], options.sweeps // 2
    data = datasets.make_simulation1(n + N_TEST, cell["p"], random_state=[1, cell["p"], n, number])
    (X, y), (new, new_y) = (
        (data.X[rows], data.y[rows].to_numpy()) for rows in (slice(n), slice(n, None))
    )
    sweeps = {"n_chains": 1, "n_warmup": half, "n_draws": half, "random_state": number}
    ours = TSBARTRegressor(
        target="t", kappa=options.kappa, **sweeps | study.model_settings(options)
    ).fit(X, y)
    bart = peers.bartz_model(X, y, *study.bart_sweeps(options), seed=number)
    means, noise = peers.bartz_draws(bart, new), np.asarray(bart.get_error_sdev())[:, None]
    fits = {
        "tsBART": (ours.log_likelihood(new, new_y)[0], ours.predict(new)),
        "BART": (stats.norm.logpdf(new_y, means, noise), means.mean(0)),
    }
    return [
        {
            "method": method,
            "replicate": number,
            "paper's score": float(log_density.mean()),
            "predictive score": float(special.logsumexp(log_density, 0, 1 / half).mean()),
            "RMSE": float(np.sqrt(np.mean((mean - data.truth(new)) ** 2))),
        }
        for method, (log_density, mean) in fits.items()
    ]


def table_row(p, n, cell):
    ours, bart = cell.loc["tsBART"], cell.loc["BART"]
    return {
        "p": p,
        "n": n,
        "tsBART": with_error(ours["paper's score"]),
        "BART": with_error(bart["paper's score"]),
        "gain": with_error((ours - bart)["paper's score"]),
        "paper: tsBART, BART": "{:.2f}, {:.2f}".format(*PAPER[p][SIZES.index(n)]),
        "predictive gain": with_error((ours - bart)["predictive score"]),
        "RMSE over BART's": with_error(ours.RMSE / bart.RMSE, 2),
    }


if __name__ == "__main__":
    options = study.parse(__doc__, 10, list(AUTO_GRID))
    cells = [{"p": p, "n": n} for p in PAPER for n in SIZES]
    results = study.replicate("simulation1", options, cells, one_replicate)
    results = results.set_index(["method", "p", "n", "replicate"])
    rows = [table_row(p, n, cell) for (p, n), cell in results.groupby(["p", "n"])]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for ax, score in zip(axes, ("paper's score", "predictive score"), strict=True):
        for p, part in (results.loc["tsBART"] - results.loc["BART"]).groupby("p"):
            gain = part.groupby("n")[score]
            ax.errorbar(SIZES, gain.mean(), 2 * gain.sem(), marker="o", capsize=3, label=f"p = {p}")
        ax.axhline(0, color="0.5")
        ax.set(xscale="log", xlabel="n", ylabel="tsBART less BART (2 SE)", title=score)
    axes[0].legend()
    study.publish("simulation1", options, rows, figure)

"""The paper's Simulation 1: mean held-out log density over rows and draws. Higher is better."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from benchmarks import peers, study
from tsbart_jax import TSBARTRegressor, datasets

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
    ours = TSBARTRegressor(target="t", kappa=options.kappa, **sweeps).fit(X, y)
    bart = peers.bartz_model(X, y, *study.bart_sweeps(options), seed=number)
    theirs = stats.norm.logpdf(
        new_y, peers.bartz_draws(bart, new), np.asarray(bart.get_error_sdev())[:, None]
    )
    return [{"tsBART": ours.log_likelihood(new, new_y).mean(), "BART": float(theirs.mean())}]


if __name__ == "__main__":
    options = study.parse(__doc__, 10, [1, 2, 3])
    results = study.replicate(
        "simulation1", options, [{"p": p, "n": n} for p in PAPER for n in SIZES], one_replicate
    )
    results["difference"] = results.tsBART - results.BART
    rows = [
        {"p": p, "n": n}
        | {name: study.with_error(cell[name]) for name in ("tsBART", "BART", "difference")}
        | {"paper: tsBART, BART": "{:.2f}, {:.2f}".format(*PAPER[p][SIZES.index(n)])}
        for (p, n), cell in results.groupby(["p", "n"])
    ]
    figure, ax = plt.subplots(layout="constrained")
    for p, part in results.groupby("p"):
        gain = part.groupby("n").difference
        ax.errorbar(SIZES, gain.mean(), 2 * gain.sem(), marker="o", capsize=3, label=f"p = {p}")
    ax.axhline(0, color="0.5")
    ax.set(xscale="log", xlabel="n", ylabel="held-out log density, tsBART less BART (2 SE)")
    ax.legend()
    study.publish("simulation1", options, rows, figure)

"""The paper's Simulation 2: coverage and error of the hazards of 200 held-out subjects."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import study
from benchmarks.common import with_error
from tsbart_jax import datasets

N_TRAIN = 800
PAPER = {  # (coverage, MSE) of each method, in the order in which they are fitted
    "linear": [(0.931, 14), (0.909, 17), (0.764, 11), (0.793, 7), (0.779, 14), (0.772, 7)],
    "interaction": [(0.957, 19), (0.944, 22), (0.791, 22), (0.887, 39), (0.721, 391), (0.872, 36)],
    "nonlinear": [(0.954, 13), (0.935, 16), (0.741, 12), (0.892, 6), (0.839, 13), (0.875, 6)],
}  # the MSE is in units of 0.0001


def one_replicate(cell, number, options):
    scenario = cell["scenario"]
    data = datasets.make_simulation2(
        1000, scenario, random_state=[2, list(PAPER).index(scenario), number]
    )
    new = data.X[N_TRAIN:]
    fits = study.hazard_models(data.X[:N_TRAIN], data.y[:N_TRAIN], new, data.grid, options, number)
    truth = data.truth(new)
    return [
        {
            "method": name,
            "coverage": np.mean((lower <= truth) & (truth <= upper)),
            "MSE": np.mean((mean - truth) ** 2),
        }
        for name, (mean, lower, upper) in fits.items()
    ]


if __name__ == "__main__":
    options = study.parse(__doc__, 30, [0.5, 1, 2])
    results = study.replicate(
        "simulation2", options, [{"scenario": name} for name in PAPER], one_replicate
    )
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    rows = []
    for scenario, part in results.groupby("scenario", sort=False):
        methods = part.groupby("method", sort=False)
        for (method, cell), (coverage, error) in zip(methods, PAPER[scenario], strict=True):
            figures = {
                "coverage": with_error(cell.coverage),
                "MSE": with_error(cell.MSE, 5),
            }
            rows.append(
                {
                    "scenario": scenario,
                    "method": method,
                    **figures,
                    "paper": f"{coverage:.3f}, {error / 1e4:.4f}",
                }
            )
        for ax, name in zip(axes, ("coverage", "MSE"), strict=True):
            means = methods[name].mean()
            ax.errorbar(means, means.index, xerr=2 * methods[name].sem(), fmt="o", label=scenario)
            ax.set_xlabel(f"{name} (2 SE)")
    axes[0].axvline(0.95, color="0.5")
    axes[1].legend()
    study.publish("simulation2", options, rows, figure)

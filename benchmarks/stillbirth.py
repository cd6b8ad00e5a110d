"""The paper's balanced case-control samples of 1,000, drawn from the synthetic cohort.

The score is the held-out log likelihood of a subject's weeks at risk. Higher is better.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier

from benchmarks import study
from benchmarks.common import with_error
from tsbart_jax import datasets

N_TRAIN = 800
PAPER = {
    "tsBART, tuned": -1.711,
    "tsBART, default": -1.713,
    "BART": -1.810,
    "Splines 1": -1.725,
    "Splines 2": -1.919,
    "P-splines": -1.724,
}


@functools.cache
def cohort():
    return datasets.make_stillbirth_cohort(random_state=0)


def one_replicate(cell, number, options):
    data, rng = cohort(), np.random.default_rng([3, number])
    halves = [
        rng.choice(np.flatnonzero(data.y.stillbirth == kind), 500, replace=False)
        for kind in (True, False)
    ]
    chosen = rng.permutation(np.concatenate(halves))
    X, y = pd.get_dummies(data.X.iloc[chosen], drop_first=True).astype(float), data.y.iloc[chosen]
    train, new = (X[:N_TRAIN], y[:N_TRAIN]), X[N_TRAIN:]
    hazards = {
        name: fit[0]
        for name, fit in study.hazard_models(*train, new, data.grid, options, number).items()
    }
    forest = RandomForestClassifier(500, min_samples_leaf=20, random_state=number)
    forest.fit(*study.person_periods(train[0], data.grid, train[1]))
    hazards["Random forest"] = forest.predict_proba(study.person_periods(new, data.grid))[:, 1]
    week, event = (y[name].to_numpy()[N_TRAIN:, None] for name in y)
    rows = []
    for name, hazard in hazards.items():
        hazard = hazard.reshape(len(new), -1).clip(1e-6, 1 - 1e-6)
        terms = np.log(np.where(event & (data.grid == week), hazard, 1 - hazard)) * (
            data.grid <= week
        )
        rows.append(
            {"method": name, "overall": terms.sum(1).mean()}
            | dict(zip(map(str, data.grid), terms.mean(0), strict=True))
        )
    return rows


if __name__ == "__main__":
    options = study.parse(__doc__, 5, [0.5, 1, 2])
    methods = study.replicate("stillbirth", options, [{}], one_replicate).groupby(
        "method", sort=False
    )
    weekly = methods.mean().drop(columns="overall")
    tuned = methods.get_group("tsBART, tuned").overall.to_numpy()
    rows = [
        {
            "method": name,
            "overall": with_error(cell.overall),
            "less tuned tsBART's": with_error(cell.overall - tuned),
            "paper": f"{PAPER.get(name, '')}",
        }
        | {week: with_error(cell[week]) for week in weekly}
        for name, cell in methods
    ]
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    (weekly - weekly.iloc[0]).T.plot(ax=ax, marker="o", xlabel="week", title="Synthetic data")
    ax.set_yscale("symlog", linthresh=0.003)
    ax.set_ylabel("log likelihood, less tuned tsBART's")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    study.publish("stillbirth", options, rows, figure)

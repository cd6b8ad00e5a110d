"""The paper's five hypothetical patients, on a synthetic cohort: all of it, and a 2% sample."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from tsbart_jax import TSBARTSurvival, datasets

data = datasets.make_stillbirth_cohort(4_553_868, random_state=0)
first = {
    "age": 25,
    "ethnicity": "White",
    "primiparous": True,
    "weight_gain_quartile": 2,
    "birth_weight_decile": 5,
}
first |= dict.fromkeys(["male", "diabetes", "hypertension", "other_risk", "induced"], False)
differences = {
    "1: low risk": {},
    "2: hypertension": {"hypertension": True},
    "3: and diabetes": {"hypertension": True, "diabetes": True},
    "4: small baby": {"primiparous": False, "birth_weight_decile": 1},
    "5: many risks": {"age": 42}
    | dict.fromkeys(["male", "diabetes", "hypertension", "other_risk", "induced"], True),
}
patients = pd.DataFrame([first | own for own in differences.values()], index=list(differences))

rng = np.random.default_rng(1)  # not the cohort's seed, which would sample by the mothers' age
sampled = data.y.stillbirth | (rng.random(len(data.y)) < 0.02)
short = {"n_chains": 2, "n_warmup": 250, "n_draws": 250, "random_state": 0}  # enough for a plot
whole = TSBARTSurvival(**short).fit(data.X, data.y)
sample = TSBARTSurvival(**short).fit(data.X[sampled], data.y[sampled])
risks = {
    f"all {len(sampled):,}": whole.predict_hazard(patients),
    f"sample of {sampled.sum():,}": sample.predict_hazard(patients, control_fraction=0.02),
}

figure, axes = plt.subplots(2, 5, figsize=(12, 5), sharex=True, sharey="col", layout="constrained")
for row, (name, curves) in zip(axes, risks.items(), strict=True):
    for i, ax in enumerate(row):
        ax.fill_between(
            curves.grid,
            1000 * curves.lower[i],
            1000 * curves.upper[i],
            alpha=0.25,
            label="95% band",
        )
        ax.plot(curves.grid, 1000 * curves.mean[i], label="estimate")
        ax.plot(data.grid, 1000 * data.truth(patients)[i], "k--", label="truth")
        ax.set_title(patients.index[i])
    row[0].set_ylabel(f"risk per 1,000\n({name})")
axes[0, 0].legend(frameon=False)
figure.supxlabel("week of gestation (synthetic cohort)")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/stillbirth.png", dpi=110)

"""The paper's five hypothetical patients, on a synthetic cohort.

A live birth ends the risk of a stillbirth, so the two compete. That turns each week's hazard into
an absolute risk: the chance of a stillbirth if the pregnancy goes on from that week.
"""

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
patients = pd.DataFrame(
    [first | difference for difference in differences.values()], index=list(differences)
)

y = data.y.assign(stillbirth=pd.Categorical.from_codes(1 * data.y.stillbirth, ["live", "still"]))
short = {"n_chains": 2, "n_warmup": 250, "n_draws": 250, "random_state": 0}  # enough for a plot
model = TSBARTSurvival(causes=["still", "live"], **short).fit(data.X, y)
weeks, hazard = model.grid_, model.predict_hazard(patients, cause="still")
ahead = [model.predict_incidence(patients, "still", [42], given=week - 1) for week in weeks]
risks = {
    "in that week": (hazard.mean, hazard.lower, hazard.upper),
    "from that week on": np.concatenate(
        [(curves.mean, curves.lower, curves.upper) for curves in ahead], axis=2
    ),
}

figure, axes = plt.subplots(2, 5, figsize=(12, 5), sharex=True, sharey="col", layout="constrained")
for row, (name, (mean, lower, upper)) in zip(axes, risks.items(), strict=True):
    for i, ax in enumerate(row):
        ax.fill_between(weeks, 1000 * lower[i], 1000 * upper[i], alpha=0.25, label="95% band")
        ax.plot(weeks, 1000 * mean[i], label="estimate")
    row[0].set_ylabel(f"stillbirths per 1,000\n{name}")
for ax, name, truth in zip(axes[0], patients.index, data.truth(patients), strict=True):
    ax.plot(weeks, 1000 * truth, "k--", label="truth")
    ax.set_title(name)
axes[0, 0].legend(frameon=False)
figure.supxlabel("week of gestation (synthetic cohort)")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/stillbirth.png", dpi=110)

"""The full synthetic cohort with default settings, and the surrogate sampler against latents."""

import argparse

import numpy as np
from scipy import special

from benchmarks.common import announce, covered, isolated, job_of, peak_gb, rmse, show, timed
from tsbart_jax import Prior, TSBARTSurvival, datasets
from tsbart_jax._posterior.diagnostics import mixing


def fit_cohort(n, settings):
    data = datasets.make_stillbirth_cohort(n, random_state=0)
    seconds, model = timed(TSBARTSurvival(random_state=0, **settings).fit, data.X, data.y)
    memory, subjects = peak_gb(), data.X.sample(200, random_state=0)
    draws, truth = model.predict_draws(subjects, latent=True), special.ndtri(data.truth(subjects))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    result, job = mixing(draws), job_of(model)
    return {
        "subjects": f"{n:,}",
        "per 1,000": 1000 * data.y.stillbirth.mean(),
        "sampler": model.sampler_,
        "fit, s": seconds,
        "compiling, s": job.compile_seconds,
        "peak GB": memory,
        "blocks accepted": model.trace_.get("block_acceptance", np.ones(1)).mean(),
        "R-hat, 95th": f"{np.quantile(result.r_hat, 0.95):.3f}",
        "ESS, median": np.median(result.ess),
        "ESS per s": np.median(result.ess) / job.sample_seconds,
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
    } | rare_profiles(model, data)


def rare_profiles(model, data):
    """The latent hazards of those with diabetes, and of those with hypertension too."""
    found = {}
    for name, query in [("diabetes", "diabetes"), ("both", "diabetes and hypertension")]:
        subjects = data.X[:1_000_000].query(query)[:200]
        draws, truth = (
            model.predict_draws(subjects, latent=True),
            special.ndtri(data.truth(subjects)),
        )
        late = np.quantile(draws[..., -2:], [0.025, 0.975], axis=(0, 1))
        found[f"{name}: RMSE"] = rmse(draws.mean((0, 1)), truth)
        found[f"{name}: coverage in weeks 41 and 42"] = covered(*late, truth[:, -2:])
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["full", "not-adaptive", "samplers"])
    parser.add_argument("--subjects", type=int)
    options = parser.parse_args()
    announce()
    if options.part != "samplers":
        settings = {"prior": Prior(adaptive=options.part == "full")}
        row = isolated(fit_cohort, options.subjects or 4_553_868, settings, n_cores=2)
        show("The cohort", [row])
    else:
        runs = [{"sampler": sampler} for sampler in ("surrogate", "latent")]
        rows = [isolated(fit_cohort, options.subjects or 30_000, run, n_cores=2) for run in runs]
        show(
            f"A ratio of {rows[0]['ESS per s'] / rows[1]['ESS per s']:.0f} in effective draws per "
            "second",
            rows,
        )

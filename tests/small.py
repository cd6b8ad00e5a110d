"""Run the manual's code as written, at a size that a test can afford."""

import numpyro.infer

from tsbart_jax import datasets
from tsbart_jax._fitting import run


def shrink(patch=setattr):
    fit, cohort, mcmc = run.fit_model, datasets.make_stillbirth_cohort, numpyro.infer.MCMC

    def small_fit(settings, *arguments, **keywords):
        vars(settings).update(n_trees=10, n_chains=2, n_warmup=20, n_draws=20)
        if isinstance(settings.kappa, list):  # as many values, but all of one rank
            settings.kappa = [1 - i / 50 for i in range(len(settings.kappa))]
        return fit(settings, *arguments, **keywords)

    def small_mcmc(kernel, **settings):
        return mcmc(kernel, **settings | {"num_warmup": 5, "num_samples": 5})

    patch(run, "fit_model", small_fit)
    patch(datasets, "make_stillbirth_cohort", lambda n=None, **seed: cohort(20_000, **seed))
    patch(numpyro.infer, "MCMC", small_mcmc)

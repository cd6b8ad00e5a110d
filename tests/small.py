"""Run the manual's code as written, at a size that a test can afford."""

import numpyro.infer

from tsbart_jax import datasets
from tsbart_jax._fitting import run, until
from tsbart_jax._publishing import sharing


def shrink(patch=setattr):
    fit, cohort, mcmc = run.fit_model, datasets.make_stillbirth_cohort, numpyro.infer.MCMC

    def small_fit(settings, *arguments, **keywords):
        vars(settings).update(n_trees=10, n_chains=2, n_warmup=20, n_draws=20)
        if isinstance(settings.kappa, list):  # as many values, but all of one rank
            settings.kappa = [1 - i / 50 for i in range(len(settings.kappa))]
        return fit(settings, *arguments, **keywords)

    def small_mcmc(kernel, **settings):
        return mcmc(kernel, **settings | {"num_warmup": 5, "num_samples": 5})

    def soon_over(settings, adopt, fit, ess, seconds, *rest, go_on=until.sample_until):
        return go_on(settings, adopt, fit, ess, 1, *rest)

    def few_kept(fit, data, n_draws, reduced=sharing.reduced):
        return reduced(fit, data, n_draws and 10)

    patch(sharing, "reduced", few_kept)
    patch(run, "fit_model", small_fit)
    patch(until, "sample_until", soon_over)
    patch(datasets, "make_stillbirth_cohort", lambda n=None, **seed: cohort(20_000, **seed))
    patch(numpyro.infer, "MCMC", small_mcmc)

"""Run the manual's code as written, at a size that a test can afford."""

import numpyro.infer

from tsbart_jax import datasets
from tsbart_jax._estimators.base import Estimator


def shrink(patch=setattr):
    fit, cohort, mcmc = Estimator._fit_data, datasets.make_stillbirth_cohort, numpyro.infer.MCMC

    def small_fit(self, *arguments, **keywords):
        self.set_params(n_trees=10, n_chains=2, n_warmup=20, n_draws=20)
        if isinstance(self.kappa, list):  # as many values, but all of one rank
            self.kappa = [1 - i / 50 for i in range(len(self.kappa))]
        return fit(self, *arguments, **keywords)

    def small_mcmc(kernel, **settings):
        return mcmc(kernel, **settings | {"num_warmup": 5, "num_samples": 5})

    patch(Estimator, "_fit_data", small_fit)
    patch(datasets, "make_stillbirth_cohort", lambda n=None, **seed: cohort(20_000, **seed))
    patch(numpyro.infer, "MCMC", small_mcmc)

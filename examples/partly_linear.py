"""A forest inside a NumPyro model, beside one linear coefficient. The data are synthetic."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC

from tsbart_jax import TSBARTRegressor, datasets
from tsbart_jax.numpyro import TSBARTGibbs, TSBARTTerm

data = datasets.make_simulation1(600, random_state=0)
dose = np.random.default_rng(1).normal(size=len(data.y))
term = TSBARTTerm(TSBARTRegressor(target="t", kappa=2), data.X, data.y + 0.8 * dose)


def model():
    sigma = numpyro.sample("sigma", dist.HalfNormal(2))
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    term.observe("y", dist.Normal(slope * dose, sigma))


mcmc = MCMC(TSBARTGibbs(model, term), num_warmup=500, num_samples=500, progress_bar=False)
mcmc.run(jax.random.key(0))
samples = mcmc.get_samples()
print(f"sigma {samples['sigma'].mean():.2f} (truly 1), slope {samples['slope'].mean():.2f} (0.8)")
print("the term at three rows:", term.predict_draws(mcmc, data.X.head(3)).mean((0, 1)).round(2))

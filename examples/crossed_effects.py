"""Births are alike by mother and by hospital: crossed intercepts, which `groups=` cannot give.

The data are synthetic.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC

from tsbart_jax import TSBARTRegressor, datasets
from tsbart_jax.numpyro import TSBARTGibbs, TSBARTTerm

data = datasets.make_simulation1(600, random_state=0)
n_mothers = len(data.y) // 3
mother = np.arange(len(data.y)) % n_mothers
rng = np.random.default_rng(1)
hospital = rng.integers(0, 12, len(data.y))
y = data.y + rng.normal(0, 0.8, n_mothers)[mother] + rng.normal(0, 0.5, 12)[hospital]
term = TSBARTTerm(TSBARTRegressor(target="t", kappa=2), data.X, y)


def model():
    sigma = numpyro.sample("sigma", dist.HalfNormal(2))
    spread = numpyro.sample("spread", dist.HalfNormal(2))
    with numpyro.plate("mothers", n_mothers):
        standardised = numpyro.sample("standardised", dist.Normal())
    with numpyro.plate("hospitals", 12):
        site = numpyro.sample("site", dist.Normal(0, 0.5))
    term.observe("y", dist.Normal(spread * standardised[mother] + site[hospital], sigma))


mcmc = MCMC(TSBARTGibbs(model, term), num_warmup=500, num_samples=500, progress_bar=False)
mcmc.run(jax.random.key(0))
samples = mcmc.get_samples()
print(
    f"sigma {samples['sigma'].mean():.2f} (truly 1), mothers' sd {samples['spread'].mean():.2f} "
    "(0.8)"
)
print("the term at three rows:", term.predict_draws(mcmc, data.X.head(3)).mean((0, 1)).round(2))

"""Proof 6: sigma, eta and the leaves of a fixed forest, against NumPyro's NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS

from tests import reference
from tests.mcmc import toys
from tests.statistics import assert_same_posterior
from tsbart_jax._components.forests import grow_prune
from tsbart_jax._components.forests.schedule import Schedule
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._model.trees import Rule, Trees
from tsbart_jax._outcomes.continuous.gaussian import Gaussian, Noise
from tsbart_jax._outcomes.probit.surrogate import Surrogate

PROFILES = [(code,) for code in range(1, 9)]
CUTS = np.array([2, 4, 7])
RNG = np.random.default_rng(0)
Y = np.float32(RNG.normal(size=(2, 8)) + (np.arange(8) > 3))
TRIALS, EVENTS = (
    np.full((2, 8), 20.5, np.float32),
    np.float32(RNG.binomial(20, 0.1 + 0.03 * np.arange(8), (2, 8))),
)


def numpyro_model(gaussian):
    eta = numpyro.sample("eta", dist.HalfCauchy(0.8))
    beta = numpyro.sample("beta", dist.Normal().expand([3, 2, 2]))
    leaves = numpyro.deterministic("leaves", eta * beta / np.sqrt(3))
    inside = (np.arange(1, 9) <= CUTS[:, None]).astype(int)
    fit = toys.BASIS[:, 0] @ leaves[np.arange(3)[:, None], inside].sum(0).T
    if gaussian:
        variance = numpyro.sample("variance", dist.InverseGamma(3 / 2, 2 / 2))
        numpyro.sample("y", dist.Normal(fit, jnp.sqrt(variance)), obs=Y)
    else:
        log_cdf = jax.scipy.special.log_ndtr
        numpyro.factor(
            "y", (EVENTS * log_cdf(fit - 1) + (TRIALS - EVENTS) * log_cdf(1 - fit)).sum()
        )


@pytest.mark.slow
@pytest.mark.parametrize("gaussian", [True, False])
def test_matches_nuts_on_a_fixed_forest(monkeypatch, gaussian):
    propose, no = grow_prune.propose, jnp.asarray(False)
    monkeypatch.setattr(
        grow_prune,
        "propose",
        lambda p, tree, u: propose(p, tree, u)._replace(grows=no, prunes=no, larger=tree),
    )
    monkeypatch.setattr(Schedule, "_slide_some", lambda self, stream, precisions, same: same)
    likelihood = Surrogate(TRIALS, EVENTS, 0 * TRIALS - 1, toys.NO_UNITS)
    if gaussian:
        likelihood = Gaussian(
            Noise(*np.float32([3 + Y.size, 2, 1, 0])), np.ones_like(Y), Y, *toys.NO_ROWS
        )
    model = toys.panel(
        PROFILES, likelihood, reference.tree_prior([8], [False], [False], 3), 3, 2, learn_scale=True
    )
    rule = Rule(*jnp.int32([np.zeros((3, 2)), [[0, 1]] * 3, np.c_[0 * CUTS, CUTS]]))

    model = jax.device_put(model)

    def chain(key):
        def one(state, key):
            state = sweep.step(Stream.of(key), state, model)[0]
            forest = toys.forest(state)
            cuts = forest.trees.rule.high[:, 1]
            return state, (cuts, forest.leaves, toys.scale(state), state.working.sigma)

        trees = Trees(jnp.int32([[2, 3]] * 3), rule)
        state = toys.planted(model, trees, jnp.zeros((3, 2, 2)), toys.scale(sweep.init(model)))
        return jax.lax.scan(one, state, jax.random.split(key, 11_000))[1]

    cuts, leaves, eta, sigma = (
        np.asarray(a)[:, 1000:]
        for a in toys.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4))
    )
    assert (cuts == CUTS).all()
    nuts = MCMC(
        NUTS(numpyro_model, target_accept_prob=0.95),
        num_warmup=1000,
        num_samples=10_000,
        progress_bar=False,
    )
    nuts.run(jax.random.key(1), gaussian)
    theirs = jax.tree.map(np.asarray, nuts.get_samples(group_by_chain=True))
    assert_same_posterior(leaves, theirs["leaves"])
    assert_same_posterior(np.log(eta), np.log(theirs["eta"]))
    if gaussian:
        assert_same_posterior(np.log(sigma), np.log(theirs["variance"]) / 2)

import jax
import numpy as np
import pytest

from tests.mcmc.toys import jit
from tests.statistics import BATCHES, LONG, assert_same_posterior
from tests.tables import covariates, estimator, fitted, outcome
from tsbart_jax import Prior, mcmc

X = covariates()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["regressor", "survival"])
def test_init_and_step_under_jit_vmap_and_scan_give_the_estimators_posterior(kind):
    def chain(key, model):
        def one(state, key):
            state, info = mcmc.step(key, state, model)
            return state, (mcmc.fitted(state, model)[:3], info.scale)

        start = mcmc.refresh(mcmc.init(model), model)
        return jax.lax.scan(one, start, jax.random.split(key, LONG["n_warmup"] + LONG["n_draws"]))[
            1
        ]

    model = mcmc.prepare(estimator(kind), X, outcome(kind))
    keys = jax.random.split(jax.random.key(0), BATCHES)
    values, scale = (
        np.asarray(a)[:, LONG["n_warmup"] :] for a in jit(jax.vmap(chain, (0, None)))(keys, model)
    )
    theirs = fitted(kind, prior=Prior(smooth=False), **LONG)  # as `prepare` has it
    assert_same_posterior(values, theirs.predict_draws(X[:3], latent=True))
    assert_same_posterior(np.log(scale), np.log(theirs.trace_["scale"]))


@pytest.mark.parametrize(
    ("kind", "settings"),
    [("regressor", {"errors": "skewed"}), ("survival", {"censoring": "interval"})],
)
def test_likelihoods_that_need_a_warm_up_are_refused(kind, settings):
    with pytest.raises(ValueError, match="need the estimator's warm-up"):
        mcmc.prepare(estimator(kind, **settings), covariates(), outcome(kind))

"""The other BART samplers, each reduced to: fit, then draw the mean at new rows."""

import jax
import numpy as np

from tsbart_jax._model.axis import Axis
from tsbart_jax._model.basis import make_basis
from tsbart_jax.kernels import SquaredExponential


def leaf_basis(t, kappa=1.0):
    """Phi at each of t = 1 to 8, with just the columns that our sampler uses."""
    axis = Axis(1.0, 8.0)
    basis = make_basis(SquaredExponential(), kappa, axis, axis.position(np.arange(1.0, 9.0)))
    return basis(axis.position(np.asarray(t, float)))[:, : basis.n_sampled]


def fit_stochtree(X, y, n_warmup, n_draws, kappa=1.0, seed=0):
    """C++, with our basis in its leaves: the same leaf model, with eta fixed at sd(y)."""
    import stochtree

    model = stochtree.BARTModel()
    model.sample(
        X_train=X.drop(columns="t").to_numpy(),
        y_train=np.asarray(y),
        leaf_basis_train=leaf_basis(X.t, kappa),
        num_gfr=0,
        num_burnin=n_warmup,
        num_mcmc=n_draws,
        general_params={"random_seed": seed, "num_threads": 1},
        mean_forest_params={"num_trees": 200, "sample_sigma2_leaf": False},
    )
    return lambda new: (
        model.predict(new.drop(columns="t").to_numpy(), leaf_basis(new.t, kappa), terms="y_hat").T
    )


def bartz_model(X, y, n_warmup, n_draws, n_chains=None, seed=0, **settings):
    """Ordinary BART in JAX, with scalar leaves and t as a covariate, on its own defaults."""
    import bartz

    model = bartz.Bart(
        columns_first(X),
        np.asarray(y, np.float32),
        n_burn=n_warmup,
        n_save=n_draws,
        num_chains=n_chains,
        printevery=None,
        seed=seed,
        **settings,
    )
    return jax.block_until_ready(model)


def bartz_draws(model, X):
    """(draw, row) means, or probabilities."""
    return np.asarray(model.predict(columns_first(X), kind="mean_samples"))


def fit_bartz(X, y, n_warmup, n_draws, **settings):
    model = bartz_model(X, y, n_warmup, n_draws, **settings)
    return lambda new: bartz_draws(model, new)


def columns_first(X):
    return np.asarray(X, np.float32).T

"""The sampler as pure functions, for your own `jit`, `vmap` and `scan`.

    model = mcmc.prepare(TSBARTRegressor(target="t"), X, y)
    state = mcmc.init(model)
    state, info = mcmc.step(key, state, model)
    mcmc.fitted(state, model)

Models and states are Equinox pytrees whose fields are private.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from tsbart_jax._data.peers import ALONE
from tsbart_jax._data.table import Table
from tsbart_jax._estimators.fit import plan_fit
from tsbart_jax._estimators.settings import check_settings, kappa_grid
from tsbart_jax._mcmc import state as _state
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.random import Stream

__all__ = ["Info", "Model", "State", "fitted", "init", "prepare", "refresh", "step"]

State = _state.State


class Model(eqx.Module):
    """Binned data and the prior, from `prepare`."""

    _inner: _state.Model
    _codes: UInt[Any, "column row"]
    _phi: Float[Any, "#row *period rank"]
    _offset: Float[Any, "#row *period"]
    _spread: Float[Any, ""]


class Info(eqx.Module):
    """What a sweep reports, in the user's units. `sigma` is 1 for a probit model."""

    acceptance: Float[Array, ""]
    n_leaves: Float[Array, ""]
    scale: Float[Array, ""]
    sigma: Float[Array, ""]


def prepare(
    estimator: Any, X: Any, y: Any, sample_weight: Any = None, **fit_arguments: Any
) -> Model:
    """Read the data as `estimator.fit` would, on the host. For survival, `entry=` is accepted.

    The estimator gives the model. Chains, sweeps, keys and devices are then yours to arrange.
    Probit models use latents here, since the surrogate sampler needs the estimator's warm-up.
    """
    check_settings(estimator)
    parameters = estimator.get_params()
    if set(fit_arguments) - ({"entry"} if "grid" in parameters else set()):
        raise TypeError(f"prepare does not take {', '.join(fit_arguments)} for this estimator.")
    if (
        len(kappa_grid(estimator)) > 1
        or parameters.get("monotone")
        or parameters.get("sampler") == "surrogate"
    ):
        raise ValueError(
            "prepare needs one kappa, no monotone, and the latent sampler. Use fit for those."
        )
    if "sampler" in parameters:
        estimator = type(estimator)(**parameters | {"sampler": "latent"})
    table = Table(X)
    fit = plan_fit(estimator, estimator._read(table, y, sample_weight, ALONE, **fit_arguments), {})
    basis = fit.job.candidates[0].basis
    if None in fit.schema.features:
        codes, position = estimator._locate(fit.schema, fit.target, table)
        shape: tuple[int, ...] = (-1,)
    else:
        codes, position, shape = fit.schema.encode(table), fit.job.problem.knots, (1, -1)
    phi = fit.spread * basis(position)[:, : basis.n_sampled].reshape(*shape, basis.n_sampled)
    offset = getattr(fit.outcome, "centre", 0.0) + fit.spread * fit.baseline(position).reshape(
        shape
    )
    inner = fit.job.problem.model(basis, matmul=jax.default_backend() != "cpu")
    floats = (np.asarray(array, np.float32) for array in (phi, offset, fit.spread))
    return jax.device_put(Model(inner, codes, *floats))


def init(model: Model) -> State:
    """The state before the first sweep: no splits, and every curve at the baseline."""
    return sweep.init(model._inner)


def step(key: Array, state: State, model: Model) -> tuple[State, Info]:
    """One sweep over every tree and every other parameter."""
    state, info = sweep.step(Stream.of(key), state, model._inner)
    scale, sigma = model._spread * state.scale, model._spread * state.working.sigma
    return state, Info(info.acceptance, info.n_leaves, scale, sigma)


def refresh(state: State, model: Model) -> State:
    """Remove float32 drift, which is about 1e-6 sd(y) times the root of the number of sweeps."""
    return sweep.refresh(state, model._inner)


def fitted(state: State, model: Model) -> Float[Array, "row *period"]:
    """The mean of each training row, or its probit; for survival, (row, period) probits."""

    def add_tree(total: Array, tree: Any) -> tuple[Array, None]:
        return total + tree[1][tree[0].route(model._codes)], None

    forest = state.forest
    start = jnp.zeros((model._codes.shape[1], forest.leaves.shape[-1]), jnp.float32)
    total = jax.lax.scan(add_tree, start, (forest.trees, forest.leaves))[0]
    total = total[:, None] if model._phi.ndim == 3 else total
    return model._offset + (model._phi * total).sum(-1)

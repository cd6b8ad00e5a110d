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
import numpy as np
from jaxtyping import Array, Float

from tsbart_jax._components.forests.term import MAIN
from tsbart_jax._data.table import Table
from tsbart_jax._fitting import embedded
from tsbart_jax._fitting.run import plan_one
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._planning.outcome import arguments_of, settings_of
from tsbart_jax._types import TableLike, VectorLike

__all__ = ["Info", "Model", "State", "fitted", "init", "prepare", "refresh", "step"]

State = sweep.State


class Model(eqx.Module):
    """Binned data and the prior, from `prepare`."""

    _inner: sweep.Model
    _rows: embedded.AtRows
    _spread: Float[Any, ""]


class Info(eqx.Module):
    """What a sweep reports, in the user's units.

    Attributes
    ----------
    acceptance, n_leaves : jax.Array
        The share of the trees that changed, and their mean number of leaves.
    scale, sigma : jax.Array
        The forest's prior sd, and the noise's. That is 1 for a probit model.
    """

    acceptance: Float[Array, ""]
    n_leaves: Float[Array, ""]
    scale: Float[Array, ""]
    sigma: Float[Array, ""]


def prepare(
    estimator: Any,
    X: TableLike,
    y: VectorLike,
    sample_weight: VectorLike | None = None,
    **fit_arguments: Any,
) -> Model:
    """Read the data as `estimator.fit` would, on the host.

    Chains, sweeps, keys and devices are then yours to arrange. Probit models use latents here,
    since the surrogate sampler needs the estimator's warm-up.

    Parameters
    ----------
    estimator : estimator
        Gives the model. It needs one kappa, and no `monotone`, `causes`, variance forest, counts
        or third class.
    X, y, sample_weight
        As for its `fit`.
    **fit_arguments
        For survival, `entry` and `subject`.

    Returns
    -------
    Model
        The binned data and the prior.

    Examples
    --------
    >>> import jax
    >>> from tsbart_jax import TSBARTRegressor, datasets, mcmc
    >>> data = datasets.make_simulation1(100, random_state=0)  # synthetic
    >>> model = mcmc.prepare(TSBARTRegressor("t", n_trees=10), data.X, data.y)
    >>> state = jax.jit(mcmc.init)(model)
    >>> state, info = jax.jit(mcmc.step)(jax.random.key(0), state, model)
    >>> jax.jit(mcmc.fitted)(state, model).shape
    (100,)
    """
    settings = settings_of(estimator)
    if (arguments := arguments_of(settings)).get("sampler") == "surrogate":
        raise ValueError("prepare needs the latent sampler. Use fit for the surrogate.")
    noise = arguments.get("variance") == "forest" or arguments.get("errors") == "skewed"
    if noise or "dispersion" in arguments or arguments.get("censoring") == "interval":
        raise ValueError(
            "Counts, variance='forest', errors='skewed' and censoring='interval' need the "
            "estimator's warm-up. Use fit."
        )
    settings.sampler, table = "latent", Table(X)
    fit = plan_one(settings, "prepare", table, y, sample_weight, **fit_arguments)
    spread = np.float32(fit.outcome.link.unit)
    return jax.device_put(
        Model(embedded.model(fit, settings.engine), embedded.at_rows(fit, table), spread)
    )


def init(model: Model) -> State:
    """The state before the first sweep.

    Parameters
    ----------
    model : Model
        From `prepare`.

    Returns
    -------
    State
        With no splits, and every curve at the baseline.
    """
    return sweep.init(model._inner)


def step(key: Array, state: State, model: Model) -> tuple[State, Info]:
    """One sweep over every tree and every other parameter.

    Parameters
    ----------
    key : jax.Array
        A random key, of any kind.
    state : State
        From `init` or `step`.
    model : Model
        From `prepare`.

    Returns
    -------
    state : State
        The next one.
    info : Info
        What the sweep reports.
    """
    state, report = sweep.step(Stream.of(key), state, model._inner)
    acceptance, n_leaves, scale = (
        report[f"{MAIN}_{k}"] for k in ("acceptance", "n_leaves", "scale")
    )
    return state, Info(
        acceptance, n_leaves, model._spread * scale, model._spread * state.working.sigma
    )


def refresh(state: State, model: Model) -> State:
    """Remove float32 drift, which is about 1e-6 sd(y) times the root of the number of sweeps.

    Parameters
    ----------
    state : State
        From `init` or `step`.
    model : Model
        From `prepare`.

    Returns
    -------
    State
        The same parameters, with their sums made afresh.
    """
    return sweep.refresh(state, model._inner)


def fitted(state: State, model: Model) -> Float[Array, "row *period"]:
    """The mean of each training row, or its probit.

    Parameters
    ----------
    state : State
        From `init` or `step`.
    model : Model
        From `prepare`.

    Returns
    -------
    jax.Array of shape (row,)
        For survival, (row, period).
    """
    return model._rows(state)

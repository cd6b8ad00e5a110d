"""A tsBART term inside your own NumPyro model.

    term = TSBARTTerm(TSBARTRegressor(target="week"), X, y)

    def model():
        sigma = numpyro.sample("sigma", dist.HalfNormal(1))
        effect = numpyro.sample("effect", dist.Normal(0, 1).expand([n_mothers]))
        term.observe("y", dist.Normal(effect[mother], sigma))

    mcmc = MCMC(TSBARTGibbs(model, term), num_warmup=500, num_samples=500)

The model never sees the term's value, so nothing but the observed mean can depend on it. That is
what makes the forest's conditional Gaussian, and the scheme exact.
"""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro import distributions, handlers
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, potential_energy

from tsbart_jax._data.layout import Occupied, choose_layout
from tsbart_jax._data.outcomes import read_response
from tsbart_jax._data.peers import ALONE
from tsbart_jax._data.table import Table
from tsbart_jax._estimators.fit import plan_fit
from tsbart_jax._estimators.regressor import TSBARTRegressor
from tsbart_jax._estimators.settings import check_settings, kappa_grid
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.likelihoods.base import Working
from tsbart_jax._mcmc.likelihoods.given import Given
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.state import State
from tsbart_jax._model.draws import Draws
from tsbart_jax._model.prior import Prior
from tsbart_jax._posterior.regions import find_regions
from tsbart_jax._posterior.surface import Surface
from tsbart_jax._running.job import Shard
from tsbart_jax._running.placement import count_threads

__all__ = ["TSBARTGibbs", "TSBARTTerm"]

_Rows = Float[Array, " row"]
_SCALE = "tsbart_scale"
# While the kernel runs the model: the term, its value, and the observations made of it.
_RUNNING: ContextVar[tuple["TSBARTTerm", Any, list[Any]]] = ContextVar("tsbart_term")


class TSBARTTerm:
    """alpha(t) + eta f(t, x) for the rows of `X`, with the prior that `regressor` would use.

    `y` is the observed response. It also sets the baseline and tau0, as it does in `fit`.
    """

    def __init__(self, regressor: TSBARTRegressor, X: Any, y: Any) -> None:
        if not isinstance(regressor, TSBARTRegressor):
            raise TypeError("TSBARTTerm is exact only for normal errors. Pass a TSBARTRegressor.")
        check_settings(regressor)
        prior = regressor.prior or Prior()
        if len(kappa_grid(regressor)) > 1 or regressor.monotone or regressor.rounded_to:
            raise ValueError(
                "TSBARTTerm needs one kappa, and no monotone or rounded_to. Remove them."
            )
        if (prior.nu, prior.q, prior.sigma) != (Prior.nu, Prior.q, None):
            raise ValueError(
                "The noise prior belongs in your model. Remove nu, q and sigma from Prior."
            )
        table = Table(X)
        reading = regressor._read(table, y, None, ALONE)
        fit, rows, n = plan_fit(regressor, reading, {}), reading.rows, table.n_rows
        assert rows.knot is not None
        layout = choose_layout(n, n, len(rows.knots))
        self._cell, bins, knot = layout.place(Occupied(rows.codes, np.arange(n), rows.knot))
        self._row = layout.fill(self._cell, np.arange(n), np.int32)
        shard = Shard(
            bins, knot, layout.shape[1], Given(layout.fill(self._cell, np.ones(n))), knot[0]
        )
        basis = fit.job.candidates[0].basis
        self._basis = replace(basis, n_sampled=basis.rank)
        problem = replace(fit.job.problem, shards=[shard])
        self._model = jax.device_put(
            problem.model(self._basis, matmul=jax.default_backend() != "cpu")
        )
        self._regressor, self._fit, self._y = regressor, fit, read_response(table, y).values
        position = regressor._locate(fit.schema, fit.target, table)[1]
        self._base = fit.outcome.centre + fit.spread * fit.baseline(position)

    def observe(self, name: str, distribution: Any) -> None:
        """Observe `y` from `distribution`, with the term added to its mean. Call it once.

        It must be a `Normal`, whose loc and scale may depend on your parameters and vary by row.
        """
        if type(distribution) is not distributions.Normal:
            raise TypeError(
                f"The forest has no exact update under a {type(distribution).__name__} likelihood. "
                "Use dist.Normal; for heavy tails, give each row a scale with a prior of its own."
            )
        term, value, observations = _RUNNING.get((None, None, []))
        if term is not self:
            raise RuntimeError(
                "This model needs its own kernel: MCMC(TSBARTGibbs(model, term), ...)."
            )
        if distribution.batch_shape not in [(), (1,), self._y.shape]:
            raise ValueError(
                f"The Normal has shape {distribution.batch_shape}, but X has {len(self._y)} rows. "
                "Give it one loc and scale, or one for each row."
            )
        observations.append((name, distribution))
        numpyro.sample(
            name, distributions.Normal(value + distribution.loc, distribution.scale), obs=self._y
        )

    def predict_draws(self, mcmc: Any, X: Any) -> np.ndarray:
        """Draws of the term at new rows, (chain, draw, row), from an `MCMC` that has run."""
        fit = self._fit
        trees, leaves = jax.tree.map(np.asarray, mcmc.get_extra_fields()["forest"])
        regions = find_regions([Draws.pack(trees, leaves, {})])
        surface = Surface(regions, self._basis, fit.baseline, count_threads(self._regressor.n_jobs))
        codes, position = self._regressor._locate(fit.schema, fit.target, Table(X))
        draws = surface.collect(codes, surface.at(position), (surface.n_draws,))
        return fit.outcome.centre + fit.spread * draws.T.reshape(mcmc.num_chains, -1, len(position))

    def _value(self, state: State) -> _Rows:
        return self._base + self._fit.spread * state.fit.ravel()[self._cell]

    def _sweep(self, key: Array, state: State, response: _Rows, scale: _Rows) -> State:
        """One sweep, given the response less the rest of the mean, and the errors' scale."""
        weight = jnp.broadcast_to((self._fit.spread / scale) ** 2, response.shape)
        response = (response - self._base) / self._fit.spread
        occupied = self._model.likelihood.occupied
        weight, response = (occupied * a[self._row].astype(jnp.float32) for a in (weight, response))
        state = State(
            state.forest, state.scale, state.fit, Working(weight, response, jnp.float32(1))
        )
        return sweep.step(Stream.of(key), sweep.refresh(state, self._model), self._model)[0]


class _GibbsState(NamedTuple):
    z: dict[str, Any]
    forest: Any
    diverging: Any
    hmc_state: Any
    term_state: State
    rng_key: Any


class TSBARTGibbs(MCMCKernel):
    """A kernel for NumPyro's `MCMC`: a sweep of the forest, then NUTS for all else.

    Further keywords go to `NUTS`. The samples include eta, as "tsbart_scale".
    """

    sample_field = "z"
    default_fields = ("z", "forest", "diverging")

    def __init__(self, model: Callable[..., Any], term: TSBARTTerm, **nuts: Any) -> None:
        self._user_model, self._term = model, term
        self._nuts = NUTS(self._model, **nuts)

    def _model(self, *args: Any, _term: Any, _seen: list[Any] | None = None, **kwargs: Any) -> None:
        token = _RUNNING.set((self._term, _term, [] if _seen is None else _seen))
        try:
            self._user_model(*args, **kwargs)
        finally:
            _RUNNING.reset(token)

    def _likelihood(self, model: Any, args: Any, kwargs: Any) -> tuple[_Rows, _Rows]:
        """The response less the user's part of the mean, and the scale."""
        seen: list[Any] = []
        trace = handlers.trace(model).get_trace(*args, **kwargs, _seen=seen)
        site = trace.get(seen[0][0]) if len(seen) == 1 else None
        if (
            site is None
            or site["scale"] is not None
            or type(site["fn"]) is not distributions.Normal
        ):
            raise ValueError(
                "The model must call term.observe exactly once, and outside any mask, scale, scope "
                "or subsample: otherwise the forest has no exact update."
            )
        return jnp.asarray(site["value"] - seen[0][1].loc), jnp.asarray(seen[0][1].scale)

    def _pack(self, hmc_state: Any, state: State, key: Any) -> _GibbsState:
        z = hmc_state.z | {_SCALE: state.scale * self._term._fit.spread}
        forest = state.forest.trees, state.forest.leaves
        return _GibbsState(z, forest, hmc_state.diverging, hmc_state, state, key)

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> _GibbsState:
        """Called by `MCMC`."""
        if jax.random.key_data(rng_key).ndim > 1:
            raise ValueError("TSBARTGibbs needs chain_method='sequential' or 'parallel'. Use one.")
        key, nuts_key = jax.random.split(rng_key)
        state = jax.jit(sweep.init)(self._term._model)
        kwargs = {**(model_kwargs or {}), "_term": self._term._value(state)}
        self._likelihood(handlers.seed(self._model, key), model_args, kwargs)
        return self._pack(
            self._nuts.init(nuts_key, num_warmup, init_params, model_args, kwargs), state, key
        )

    def sample(self, state: _GibbsState, model_args: Any, model_kwargs: Any) -> _GibbsState:
        """Called by `MCMC`."""
        term, hmc_state = self._term, state.hmc_state
        key, sweep_key = jax.random.split(state.rng_key)
        kwargs = {**(model_kwargs or {}), "_term": term._value(state.term_state)}
        values = constrain_fn(self._model, model_args, kwargs, hmc_state.z)
        likelihood = self._likelihood(handlers.substitute(self._model, values), model_args, kwargs)
        term_state = term._sweep(sweep_key, state.term_state, *likelihood)

        # NUTS caches its energy and gradient, which the new forest has changed.
        kwargs["_term"] = term._value(term_state)
        energy, gradient = jax.value_and_grad(potential_energy, 3)(
            self._model, model_args, kwargs, hmc_state.z
        )
        hmc_state = hmc_state._replace(potential_energy=energy, z_grad=gradient)
        return self._pack(self._nuts.sample(hmc_state, model_args, kwargs), term_state, key)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        """Called by `MCMC`."""
        kwargs = {**(model_kwargs or {}), "_term": self._term._base}

        def constrain(z: dict[str, Any]) -> dict[str, Any]:
            own = {name: value for name, value in z.items() if name != _SCALE}
            return self._nuts.postprocess_fn(model_args, kwargs)(own) | {_SCALE: z[_SCALE]}

        return constrain

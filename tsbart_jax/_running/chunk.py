"""The functions that are compiled, each for one lane. Sweep counts are data, not shapes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.state import Info, Model, State
from tsbart_jax._mcmc.waic import Waic

CAPACITY = 50  # the most draws that one chunk can keep


class Lane(eqx.Module):
    """What stays fixed for a lane."""

    model: Model
    probes: Int[Any, " probe"]
    seed: UInt32[Any, "2"]


class Carry(eqx.Module):
    """What a lane carries from chunk to chunk."""

    state: State
    waic: Waic


class Span(NamedTuple):
    """Sweeps `start` to `stop` - 1, and which of them to keep."""

    start: Int[Any, ""]
    stop: Int[Any, ""]
    n_warmup: Int[Any, ""]
    thin: Int[Any, ""]


def begin(lane: Lane, carry: None, argument: None) -> tuple[Carry, None]:
    """The state before the first sweep."""
    return Carry(sweep.init(lane.model), Waic.empty(len(lane.model.likelihood.unit_weight))), None


def resume(lane: Lane, carry: Carry, argument: None) -> tuple[Carry, None]:
    """Complete a stored state."""
    return Carry(sweep.reindex(carry.state, lane.model), carry.waic), None


def upkeep(lane: Lane, carry: Carry, progress: Float[Array, ""]) -> tuple[Carry, None]:
    """Adapt, if the share of warm-up done is below 1, and refresh the caches."""
    old = carry.state
    adapted = lane.model.likelihood.adapt(old.working, progress)
    working = jax.tree.map(lambda a, b: jnp.where(progress < 1, a, b), adapted, old.working)
    state = sweep.refresh(State(old.forest, old.scale, old.fit, working), lane.model)
    return Carry(state, carry.waic), None


def advance(lane: Lane, carry: Carry, span: Span) -> tuple[Carry, tuple[Any, Int[Array, ""]]]:
    """Run the sweeps. Gives buffers of the kept draws, and the first non-finite sweep or -1."""
    model, key = lane.model, (lane.seed[0], lane.seed[1])

    def describe(state: State, info: Info, log_likelihood: Array) -> Any:
        trace = {
            "scale": state.scale,
            "sigma": state.working.sigma,
            "log_likelihood": log_likelihood,
            "n_leaves": info.n_leaves,
            "acceptance": info.acceptance,
            "block_acceptance": info.block_acceptance,
            "probes": state.fit.ravel()[lane.probes],
        }
        return state.forest.trees, state.forest.leaves, trace

    def score(state: State, waic: Waic) -> tuple[Waic, Array]:
        values = model.likelihood.pointwise(state.working, state.fit)
        weight = model.likelihood.unit_weight
        values = jnp.where(weight > 0, values, 0)
        return waic.add(values), (weight * values).sum()

    def one_sweep(number: Array, loop: tuple[Any, ...]) -> tuple[Any, ...]:
        state, waic, buffers, n_kept, failed = loop
        state, info = sweep.step(Stream(key, number), state, model)
        keeps = (number >= span.n_warmup) & (lax.rem(number + 1 - span.n_warmup, span.thin) == 0)
        waic, total = lax.cond(keeps, score, lambda _, waic: (waic, zero), state, waic)
        total = model.cells.across_shards(total)
        # A sweep that is not kept is overwritten by the next, so the buffers have a spare row.
        draw = describe(state, info, total)
        buffers = jax.tree.map(
            lambda buffer, value: lax.dynamic_update_index_in_dim(buffer, value, n_kept, 0),
            buffers,
            draw,
        )
        health = model.cells.total(state.fit) + state.scale + state.working.sigma + total
        failed = jnp.where((failed < 0) & ~jnp.isfinite(health), number, failed)
        return state, waic, buffers, n_kept + keeps.astype(jnp.int32), failed

    zero = jnp.float32(0)
    example = jax.eval_shape(describe, carry.state, Info(zero, zero, zero), zero)
    buffers = jax.tree.map(lambda a: jnp.zeros((CAPACITY + 1, *a.shape), a.dtype), example)
    loop = (carry.state, carry.waic, buffers, jnp.int32(0), jnp.int32(-1))
    state, waic, buffers, _, failed = lax.fori_loop(span.start, span.stop, one_sweep, loop)
    return Carry(state, waic), (buffers, failed)

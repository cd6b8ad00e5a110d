"""The functions that are compiled, each for one lane. Sweep counts are data, not shapes."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.likelihoods.base import Observed
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sweep import Model, State
from tsbart_jax._mcmc.waic import Waic
from tsbart_jax._stored import stored

CAPACITY = 50  # the most draws that one chunk can keep


class Lane(eqx.Module):
    """What stays fixed for a lane."""

    model: Model
    probes: Int[Any, " probe"]
    seed: UInt32[Any, "2"]

    @property
    def likelihood(self) -> Observed:
        """One that can be scored."""
        assert isinstance(self.model.likelihood, Observed)
        return self.model.likelihood


@stored("carry", "state waic")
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
    return Carry(sweep.init(lane.model), Waic.empty(len(lane.likelihood.unit_weight))), None


def warm_start(lane: Lane, carry: Carry, argument: None) -> tuple[Carry, None]:
    """Its random numbers are those of sweep -1."""
    stream = Stream((lane.seed[0], lane.seed[1]), jnp.int32(-1))
    return Carry(sweep.warm_start(stream, carry.state, lane.model), carry.waic), None


def resume(lane: Lane, carry: Carry, argument: None) -> tuple[Carry, None]:
    """Complete a stored state."""
    return Carry(sweep.restore(carry.state, lane.model), carry.waic), None


def upkeep(lane: Lane, carry: Carry, progress: Float[Array, ""]) -> tuple[Carry, None]:
    """Adapt, if the share of warm-up done is below 1, and refresh the caches."""
    old = carry.state
    adapted = lane.model.likelihood.adapt(old.working, progress)
    working = jax.tree.map(lambda a, b: jnp.where(progress < 1, a, b), adapted, old.working)
    state = sweep.refresh(replace(old, working=working), lane.model)
    return Carry(state, carry.waic), None


def advance(lane: Lane, carry: Carry, span: Span) -> tuple[Carry, tuple[Any, Int[Array, ""]]]:
    """Run the sweeps. Gives buffers of the kept draws, and the first that diverged or -1."""
    model, likelihood, key = lane.model, lane.likelihood, (lane.seed[0], lane.seed[1])

    def score(state: State, waic: Waic) -> tuple[Waic, Array]:
        values = likelihood.pointwise(state.working, state.fit)
        values = jnp.where(likelihood.unit_weight > 0, values, 0)
        return waic.add(values), (likelihood.unit_weight * values).sum()

    # Jitted so that it is traced once, for the shapes of the buffers and for the loop.
    @functools.partial(jax.jit, inline=True)
    def draw(number: Array, state: State, waic: Waic) -> tuple[State, Waic, Any, Array]:
        state, report = sweep.step(Stream(key, number), state, model)
        keeps = (number >= span.n_warmup) & (lax.rem(number + 1 - span.n_warmup, span.thin) == 0)
        waic, total = lax.cond(keeps, score, lambda _, waic: (waic, jnp.float32(0)), state, waic)
        trace = report | likelihood.report(state.working)
        trace["log_likelihood"] = model.shards.across_shards(total)
        trace["probes"] = state.fit.ravel()[lane.probes]
        records = {name: term.record(state.terms[name]) for name, term in model.terms.items()}
        return state, waic, (trace, records), keeps

    def one_sweep(number: Array, loop: tuple[Any, ...]) -> tuple[Any, ...]:
        state, waic, buffers, n_kept, failed = loop
        state, waic, kept, keeps = draw(number, state, waic)
        # A sweep that is not kept is overwritten by the next, so the buffers have a spare row.
        buffers = jax.tree.map(
            lambda buffer, value: lax.dynamic_update_index_in_dim(buffer, value, n_kept, 0),
            buffers,
            kept,
        )
        health = model.shards.total(state.fit) + sum(v for v in kept[0].values() if not v.ndim)
        broken = ~jnp.isfinite(health) | (keeps & likelihood.diverged(state.working))
        failed = jnp.where((failed < 0) & broken, number, failed)
        return state, waic, buffers, n_kept + keeps.astype(jnp.int32), failed

    example = draw.eval_shape(span.start, carry.state, carry.waic)[2]
    buffers = jax.tree.map(lambda a: jnp.zeros((CAPACITY + 1, *a.shape), a.dtype), example)
    loop = (carry.state, carry.waic, buffers, jnp.int32(0), jnp.int32(-1))
    state, waic, buffers, _, failed = lax.fori_loop(span.start, span.stop, one_sweep, loop)
    return Carry(state, waic), (buffers, failed)

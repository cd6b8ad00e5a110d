"""The functions that are compiled, each for one lane. Sweep counts are data, not shapes."""

import functools
import math
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.indexing import take
from tsbart_jax._mcmc.likelihood import Observed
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


class Kept(NamedTuple):
    """A chunk's draws of the trace and of the terms' records, packed."""

    buffers: dict[str, Any]  # by dtype, with a row for each draw
    empty: Any  # the same with no draws and unpacked, which gives the structure and the shapes

    def unpack(self, n_draws: int) -> Any:
        """Views of the first draws, on the host."""
        used = dict.fromkeys(self.buffers, 0)

        def next_array(like: np.ndarray) -> np.ndarray:
            dtype, shape = like.dtype.name, like.shape[1:]
            start, used[dtype] = used[dtype], used[dtype] + math.prod(shape)
            return self.buffers[dtype][:n_draws, start : used[dtype]].reshape(n_draws, *shape)

        return jax.tree.map(next_array, self.empty)


def begin(lane: Lane, carry: None, argument: None) -> tuple[Carry, None]:
    """The state before the first sweep."""
    return Carry(sweep.init(lane.model), Waic.empty(len(lane.likelihood.unit_weight))), None


def warm_start(lane: Lane, carry: Carry, argument: None) -> tuple[Carry, None]:
    """Its random numbers are those of sweep -1."""
    stream = Stream((lane.seed[0], lane.seed[1]), jnp.int32(-1))
    return Carry(sweep.warm_start(stream, carry.state, lane.model), carry.waic), None


def resume(lane: Lane, carry: Carry, argument: None) -> tuple[Carry, None]:
    """Complete a stored state."""
    return Carry(sweep.rebuild_caches(carry.state, lane.model), carry.waic), None


def upkeep(lane: Lane, carry: Carry, progress: Float[Array, ""]) -> tuple[Carry, None]:
    """Adapt, if the share of warm-up done is below 1, and refresh the caches."""
    old = carry.state
    adapted = lane.model.likelihood.adapt(old.working, progress)
    working = jax.tree.map(lambda a, b: jnp.where(progress < 1, a, b), adapted, old.working)
    state = sweep.refresh(replace(old, working=working), lane.model)
    return Carry(state, carry.waic), None


def advance(lane: Lane, carry: Carry, span: Span) -> tuple[Carry, tuple[Kept, Int[Array, ""]]]:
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
        trace["probes"] = take(state.fit, lane.probes)
        records = {name: term.record(state.terms[name]) for name, term in model.terms.items()}
        return state, waic, (trace, records), keeps

    def one_sweep(number: Array, loop: tuple[Any, ...]) -> tuple[Any, ...]:
        state, waic, buffers, n_kept, failed = loop
        state, waic, kept, keeps = draw(number, state, waic)
        # A sweep that is not kept is overwritten by the next, so the buffers have a spare row.
        buffers = {
            dtype: lax.dynamic_update_index_in_dim(buffers[dtype], row, n_kept, 0)
            for dtype, row in _packed(kept).items()
        }
        health = model.shards.total(state.fit) + sum(v for v in kept[0].values() if not v.ndim)
        broken = ~jnp.isfinite(health) | (keeps & likelihood.diverged(state.working))
        failed = jnp.where((failed < 0) & broken, number, failed)
        return state, waic, buffers, n_kept + keeps.astype(jnp.int32), failed

    example = draw.eval_shape(span.start, carry.state, carry.waic)[2]
    rows = jax.eval_shape(_packed, example)
    buffers = jax.tree.map(lambda a: jnp.zeros((CAPACITY + 1, *a.shape), a.dtype), rows)
    loop = (carry.state, carry.waic, buffers, jnp.int32(0), jnp.int32(-1))
    state, waic, buffers, _, failed = lax.fori_loop(span.start, span.stop, one_sweep, loop)
    empty = jax.tree.map(lambda a: jnp.zeros((0, *a.shape), a.dtype), example)
    return Carry(state, waic), (Kept(buffers, empty), failed)


def _packed(draw: Any) -> dict[str, Array]:
    """One long row for each dtype: one kernel writes it, and a TPU hardly pads it."""
    by_dtype = defaultdict(list)
    for array in jax.tree.leaves(draw):
        by_dtype[array.dtype.name].append(array.ravel())
    return {dtype: jnp.concatenate(arrays) for dtype, arrays in by_dtype.items()}

"""What the sweep asks of a term."""

import abc
from collections.abc import Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsbart_jax._mcmc.likelihood import Correction, Directions, Working
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values

TermState = TypeVar("TermState")
Streams = Iterator[Stream]
Report = dict[str, Float[Array, ""]]
TO_TUNE = "acceptance to tune by"  # a key of a report that goes to the likelihood, not the trace


class Conditional(NamedTuple):
    """What a term is drawn given. Under a correction, every update is only a proposal."""

    weight: Values
    residual: Values  # the weight times the response less all the terms
    sigma: Float[Array, ""]
    correction: Correction | None

    def allows(self, change: Values, uniform: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether a change to the fit stands, if it is reversible under the Gaussian problem."""
        if self.correction is None:
            return jnp.asarray(True)
        both = jnp.stack([self.residual, self.residual - self.weight * change])
        before, after = jax.vmap(self.correction.error)(both)
        return self.correction.accepts(after - before, uniform)


class Sampler(eqx.Module, Generic[TermState]):
    """One term's data and prior. Its `state` is a pytree of arrays or of stored classes."""

    @abc.abstractmethod
    def init(self) -> TermState:
        """The state before the first sweep. `reweigh` follows."""

    @abc.abstractmethod
    def value(self, state: TermState) -> Float[Array, "#block #cell"]:
        """The term in every cell, computed afresh."""

    @abc.abstractmethod
    def update(
        self, streams: Streams, state: TermState, given: Conditional
    ) -> tuple[TermState, Values, Report]:
        """Draw a new state. Gives it, the residual that it leaves, and what to trace."""

    @property
    def companion(self) -> str | None:
        """Another term, part of which is drawn with this one, by `update_together`."""
        return None

    def update_together(
        self, streams: Streams, state: TermState, sampler: Any, theirs: Any, given: Conditional
    ) -> tuple[TermState, Any, Values]:
        """In place of `update`: new states of both terms, and the residual that they leave."""
        raise NotImplementedError

    @abc.abstractmethod
    def record(self, state: TermState) -> Any:
        """What to keep of a draw."""

    def revise(
        self, streams: Streams, state: TermState, likelihood: Any, working: Working, fit: Values
    ) -> tuple[TermState, Working]:
        """Draw a term that is part of the likelihood and not of the mean, as a variance is."""
        return state, working

    def directions(self, state: TermState) -> Directions | None:
        """Its smoothest coefficients, for a likelihood whose own variables are tied to them."""
        return None

    def moved(self, state: TermState, step: Float[Array, " direction"]) -> TermState:
        """The state with these steps added to those coefficients."""
        raise NotImplementedError

    def warm_start(
        self, stream: Stream, state: TermState, given: Conditional
    ) -> tuple[TermState, Values]:
        """A better state than `init`'s, by any means. Gives it and the residual that it leaves."""
        return state, given.residual

    def interweave(
        self, streams: Streams, state: TermState, given: Conditional, value: Values
    ) -> tuple[TermState, Values]:
        """Draw the term's scales, once every term is updated. Gives the state and its value."""
        return state, value

    def gives_way_to(self, samplers: dict[str, Any]) -> str | None:
        """Another term, whose scales move more freely if this one takes up part of the change."""
        return None

    def give_way(
        self,
        streams: Streams,
        name: str,
        samplers: dict[str, Any],
        states: dict[str, Any],
        values: dict[str, Values],
        given: Conditional,
    ) -> tuple[dict[str, Any], dict[str, Values]]:
        """Rescale that term. Gives all the states and values, among which `name` is ours."""
        raise NotImplementedError

    def draw_scales(self, streams: Streams, state: TermState) -> TermState:
        """What is left of `interweave` once other terms have given way. It changes no value."""
        return state

    @property
    def partners(self) -> list[str]:
        """The terms that can explain the same things, so that plain Gibbs steps would crawl."""
        return []

    def trade(
        self, stream: Stream, state: TermState, partner: str, sampler: Any, theirs: Any
    ) -> tuple[TermState, Any]:
        """New states of both, whose values have the same sum. `sampler` is the partner's."""
        raise NotImplementedError

    def report(self, state: TermState) -> Report:
        """What to trace of a sweep's last state."""
        return {}

    def reweigh(self, state: TermState, weight: Values) -> TermState:
        """Recompute whatever is cached of the weights."""
        return state

    def drop_caches(self, state: TermState) -> TermState:
        """The state without the caches that are too large to store."""
        return state

    def rebuild_caches(self, state: TermState) -> TermState:
        """The inverse of `drop_caches`."""
        return state

    @property
    def carries_value(self) -> bool:
        """Whether the sweep carries the value from the residual, and spares recomputing it."""
        return False

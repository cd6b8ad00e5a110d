"""What the sweep asks of a term."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsbart_jax._mcmc.likelihoods.base import Correction, Working
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values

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


class Sampler(eqx.Module):
    """One term's data and prior. Its `state` is a pytree of arrays or of stored classes."""

    @abc.abstractmethod
    def init(self) -> Any:
        """The state before the first sweep. `reweigh` follows."""

    @abc.abstractmethod
    def value(self, state: Any) -> Float[Array, "#block #cell"]:
        """The term in every cell, computed afresh."""

    @abc.abstractmethod
    def update(
        self, streams: Streams, state: Any, given: Conditional
    ) -> tuple[Any, Values, Report]:
        """Draw a new state. Gives it, the residual that it leaves, and what to trace."""

    @abc.abstractmethod
    def record(self, state: Any) -> Any:
        """What to keep of a draw."""

    def revise(
        self, streams: Streams, state: Any, likelihood: Any, working: Working, fit: Values
    ) -> tuple[Any, Working]:
        """Draw a term that is part of the likelihood and not of the mean, as a variance is."""
        return state, working

    def warm_start(self, stream: Stream, state: Any, given: Conditional) -> tuple[Any, Values]:
        """A better state than `init`'s, by any means. Gives it and the residual that it leaves."""
        return state, given.residual

    def interweave(
        self, streams: Streams, state: Any, given: Conditional, value: Values
    ) -> tuple[Any, Values]:
        """Draw the term's scales, once every term is updated. Gives the state and its value."""
        return state, value

    @property
    def partners(self) -> list[str]:
        """The terms that can explain the same things, so that plain Gibbs steps would crawl."""
        return []

    def trade(
        self, stream: Stream, state: Any, partner: str, sampler: Any, theirs: Any
    ) -> tuple[Any, Any]:
        """New states of both, whose values have the same sum. `sampler` is the partner's."""
        raise NotImplementedError

    def report(self, state: Any) -> Report:
        """What to trace of a sweep's last state."""
        return {}

    def reweigh(self, state: Any, weight: Values) -> Any:
        """Recompute whatever is cached of the weights."""
        return state

    def drop_caches(self, state: Any) -> Any:
        """The state without the caches that are too large to store."""
        return state

    def rebuild_caches(self, state: Any) -> Any:
        """The inverse of `drop_caches`."""
        return state

    @property
    def carries_value(self) -> bool:
        """Whether the sweep carries the value from the residual, and spares recomputing it."""
        return False

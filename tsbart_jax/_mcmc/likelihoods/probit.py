"""Counts of events among trials under a probit link: what both of its samplers share."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from tsbart_jax._mcmc.cells import Values
from tsbart_jax._mcmc.likelihoods.base import Errors, Observed, Working
from tsbart_jax._mcmc.normal import log_cdfs
from tsbart_jax._stored import stored


@stored("trials", "cell event weight")
class Trials(eqx.Module):
    """Units that are one trial each, in the flat cell `cell`."""

    cell: Int[Any, " unit"]
    event: Bool[Any, " unit"]
    weight: Float[Any, " unit"]

    def log_likelihood(self, log_event: Values, log_none: Values) -> Float[Array, " unit"]:
        """Bernoulli."""
        return jnp.where(self.event, log_event.ravel()[self.cell], log_none.ravel()[self.cell])


@stored("histories", "profile start stop event weight")
class Histories(eqx.Module):
    """Units that survive periods `start` to `stop` - 1 of a panel, and may fail in `stop`."""

    profile: Int[Any, " unit"]
    start: Int[Any, " unit"]
    stop: Int[Any, " unit"]
    event: Bool[Any, " unit"]
    weight: Float[Any, " unit"]

    def log_likelihood(self, log_event: Values, log_none: Values) -> Float[Array, " unit"]:
        """The product over a subject's periods."""
        survived = jnp.pad(lax.associative_scan(jnp.add, log_none), ((1, 0), (0, 0)))
        at_risk = survived[self.stop, self.profile] - survived[self.start, self.profile]
        last = jnp.minimum(self.stop, len(log_event) - 1)
        return at_risk + jnp.where(self.event, log_event[last, self.profile], 0)


class Probit(Observed):
    """Each cell has `events` among `trials`, with probability Phi(offset + fit)."""

    trials: Float[Any, "block cell"]
    events: Float[Any, "block cell"]
    offset: Float[Any, "block cell"]
    units: Trials | Histories

    @property
    def unit_weight(self) -> Float[Any, " unit"]:
        """How many times each unit counts."""
        return self.units.weight

    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """Of the outcomes, never of latents."""
        log_event, log_none = log_cdfs(self.offset + fit)
        return self.units.log_likelihood(log_event, jnp.where(self.trials > 0, log_none, 0))

    def errors(self, working: Working, fit: np.ndarray) -> Errors:
        """Of each cell's share of events."""
        chance, trials = special.ndtr(self.offset + fit).ravel(), self.trials.ravel()
        share = self.events.ravel() / np.where(trials > 0, trials, 1)
        return Errors(np.arange(fit.size), share - chance, chance * (1 - chance), trials, share)

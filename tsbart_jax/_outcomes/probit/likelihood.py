"""Counts of events among trials under a probit link: what both of its samplers share."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from tsbart_jax._mcmc.indexing import take
from tsbart_jax._mcmc.likelihood import Errors, Observed, Working
from tsbart_jax._mcmc.normal import log_cdfs
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._stored import stored


class Observations(eqx.Module):
    """The units that WAIC counts. Each has a `weight`."""

    weight: eqx.AbstractVar[Float[Any, " unit"]]

    @abc.abstractmethod
    def log_likelihood(self, log_event: Values, log_none: Values) -> Float[Array, " unit"]:
        """From the logs of the chances of an event, and of none, in each cell."""


@stored("trials", "cell event weight")
class Trials(Observations):
    """Units that are one trial each, in the flat cell `cell`."""

    cell: Int[Any, " unit"]
    event: Bool[Any, " unit"]
    weight: Float[Any, " unit"]

    def log_likelihood(self, log_event: Values, log_none: Values) -> Float[Array, " unit"]:
        """Bernoulli."""
        return jnp.where(self.event, take(log_event, self.cell), take(log_none, self.cell))


class Binomial(Observed):
    """Each cell has `events` among `trials`, with probability Phi(offset + fit)."""

    trials: Float[Any, "block cell"]
    events: Float[Any, "block cell"]
    offset: Float[Any, "block cell"]
    units: Observations

    @property
    def unit_weight(self) -> Float[Any, " unit"]:
        """How many times each unit counts."""
        return self.units.weight

    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """Each unit's log likelihood: that of its outcome, and never of a latent variable."""
        log_event, log_none = log_cdfs(self.offset + fit)
        return self.units.log_likelihood(log_event, jnp.where(self.trials > 0, log_none, 0))

    def errors(self, working: Working, fit: np.ndarray) -> Errors:
        """Each cell's share of events, less its chance."""
        chance, trials = special.ndtr(self.offset + fit).ravel(), self.trials.ravel()
        share = self.events.ravel() / np.where(trials > 0, trials, 1)
        return Errors(np.arange(fit.size), share - chance, chance * (1 - chance), trials, share)

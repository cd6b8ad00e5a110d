"""Counts of events among trials under a probit link: what both of its samplers share."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from tsbart_jax._mcmc.indexing import add_up, take
from tsbart_jax._mcmc.likelihoods.base import Errors, Observed, Working
from tsbart_jax._mcmc.normal import log_cdfs
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._stored import stored

TINY_CHANCE = -15.0  # as a logarithm


@stored("trials", "cell event weight")
class Trials(eqx.Module):
    """Units that are one trial each, in the flat cell `cell`."""

    cell: Int[Any, " unit"]
    event: Bool[Any, " unit"]
    weight: Float[Any, " unit"]

    def log_likelihood(self, log_event: Values, log_none: Values) -> Float[Array, " unit"]:
        """Bernoulli."""
        return jnp.where(self.event, take(log_event, self.cell), take(log_none, self.cell))


@stored("histories", "profile start stop event weight before after period subject")
class Histories(eqx.Module):
    """Units that survive periods `start` to `stop` - 1 of a panel, and may fail in `stop`.

    Where time is continuous, a unit misses the share `before` of its first period, survives the
    share `after` of `stop`, and fails in `period` at that period's constant rate. With `subject`,
    these are spells, and a unit is a subject's.
    """

    profile: Int[Any, " unit"]
    start: Int[Any, " unit"]
    stop: Int[Any, " unit"]
    event: Bool[Any, " unit"]
    weight: Float[Any, " unit"]
    before: Float[Any, " unit"] | None = None
    after: Float[Any, " unit"] | None = None
    period: Int[Any, " unit"] | None = None
    subject: Int[Any, " unit"] | None = None

    def log_likelihood(self, log_event: Values, log_none: Values) -> Float[Array, " unit"]:
        """The product over a subject's periods."""

        def at(values: Values, period: Int[Array, " unit"]) -> Float[Array, " unit"]:
            return take(
                values, jnp.minimum(period, len(values) - 1) * values.shape[1] + self.profile
            )

        survived = jnp.pad(lax.associative_scan(jnp.add, log_none), ((1, 0), (0, 0)))
        total, period = at(survived, self.stop) - at(survived, self.start), self.stop
        if self.before is not None and self.after is not None:
            total += self.after * at(log_none, self.stop) - self.before * at(log_none, self.start)
        if self.period is not None:
            log_event, period = log_rate(log_event, log_none), self.period
        total += jnp.where(self.event, at(log_event, period), 0)
        return total if self.subject is None else add_up(total, self.subject)


def log_rate(log_event: Values, log_none: Values) -> Values:
    """Of the constant rate per period that gives this chance. A tiny chance is its own rate."""
    return jnp.where(log_event < TINY_CHANCE, log_event, jnp.log(-jnp.minimum(log_none, -1e-30)))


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

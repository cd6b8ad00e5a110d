"""Subjects' histories, and events in continuous time at a constant rate within each period."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from tsbart_jax._mcmc.indexing import add_up, take
from tsbart_jax._mcmc.likelihood import Errors, Working
from tsbart_jax._mcmc.normal import log_cdfs
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._outcomes.probit.likelihood import Observations
from tsbart_jax._outcomes.probit.surrogate import Surrogate, of_log_cdf
from tsbart_jax._stored import stored

TINY_CHANCE = -15.0  # as a logarithm


@stored("surrogate rates", "trials events offset units")
class Rates(Surrogate):
    """A period's chance h has the rate -log(1 - h). The exposure is `trials` less `events`."""

    formula: ClassVar[str] = "rates"

    def errors(self, working: Working, fit: np.ndarray) -> Errors:
        """The events are Poisson."""
        errors = super().errors(working, fit)
        expected = -special.log_ndtr(-self.offset - fit).ravel() * (1 - errors.response)
        return errors._replace(error=errors.response - expected, variance=expected)

    def _exact(self, fit: Values) -> Values:
        log_event, log_none = log_cdfs(self.offset + fit)
        return self.events * log_rate(log_event, log_none) + (self.trials - self.events) * log_none

    def _of_event(self, x: Values, log_event: Values, log_none: Values) -> tuple[Values, ...]:
        rate, of_none = -jnp.minimum(log_none, -1e-30), of_log_cdf(-x, log_none)
        a, b, c, d = (
            sign * derivative / rate
            for sign, derivative in zip((1, -1, 1, -1), of_none, strict=True)
        )
        of_rate = (
            a,
            b - a**2,
            c - a * (3 * b - 2 * a**2),
            d - 4 * a * c - 3 * b**2 + 6 * a**2 * (2 * b - a**2),
        )
        pairs = zip(of_log_cdf(x, log_event), of_rate, strict=True)
        return tuple(jnp.where(log_event < TINY_CHANCE, *pair) for pair in pairs)


@stored("histories", "profile start stop event weight before after period subject")
class Histories(Observations):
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

"""Events in continuous time, at a constant rate within each period."""

import jax.numpy as jnp
import numpy as np
from scipy import special

from tsbart_jax._mcmc.likelihoods.base import Errors, Working
from tsbart_jax._mcmc.likelihoods.probit import TINY_CHANCE, log_rate
from tsbart_jax._mcmc.likelihoods.surrogate import Surrogate, of_log_cdf
from tsbart_jax._mcmc.normal import log_cdfs
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._stored import stored


@stored("surrogate rates", "trials events offset units")
class Rates(Surrogate):
    """A period's chance h has the rate -log(1 - h). The exposure is `trials` less `events`."""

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

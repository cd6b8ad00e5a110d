"""The surrogate sampler for a probit, whose cost does not grow with the number of trials."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from tsbart_jax._mcmc.likelihood import Correction, Formula, Working
from tsbart_jax._mcmc.normal import log_cdfs, log_density
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._mcmc.surrogate import Approximated, Reference, averaged
from tsbart_jax._outcomes.probit.likelihood import Binomial
from tsbart_jax._stored import stored

# Within NEAR of the reference, the error of a cell with over FEW_TRIALS is summed as a series.
NEAR, FEW_TRIALS = 0.1, 16


@stored("surrogate probit", "trials events offset units")
class Surrogate(Approximated, Binomial):
    """Takes any non-negative counts, whole or not."""

    formula: ClassVar[str] = "probit"

    def init(self, fit: Values) -> Working:
        """Expand about the start, with the test on until `adapt` waives it."""
        return self._expand(fit, jnp.zeros_like(fit), jnp.int32(2), jnp.asarray(False))

    def update(self, stream: Stream, working: Working, fit: Values, shards: Shards) -> Working:
        """There is nothing to draw."""
        return working

    def correction(self, working: Working, shards: Shards) -> Correction:
        """The exact log likelihood less the quadratic."""
        at = working.extra.reference

        def errors(residual: Values) -> Values:
            fit = working.fit(residual)
            step = fit - at.fit
            direct = self._exact(fit) - at.value - step * (at.slope - step * working.weight / 2)
            # In a cell with many trials the direct difference is mostly rounding error.
            a, b, c, d = at.series
            series = step * (a + step * (b + step * (c + step * d)))
            return jnp.where((jnp.abs(step) < NEAR) & (self.trials > FEW_TRIALS), series, direct)

        arrays = self.offset + at.fit, self.trials, self.events, at.slope, working.weight, at.value
        formula = Formula.about(self.formula, working, at.fit, *arrays, *at.series)
        return Correction(errors, shards, working.extra.n_blocks, working.extra.waived, formula)

    def _exact(self, fit: Values) -> Values:
        log_event, log_none = log_cdfs(self.offset + fit)
        return self.events * log_event + (self.trials - self.events) * log_none

    def _derivatives(self, fit: Values) -> list[Values]:
        """The first four of the log likelihood."""
        x = self.offset + fit
        log_event, log_none = log_cdfs(x)
        of_event, of_none = self._of_event(x, log_event, log_none), of_log_cdf(-x, log_none)
        return [
            self.events * a + sign * (self.trials - self.events) * b
            for a, b, sign in zip(of_event, of_none, (-1, 1, -1, 1), strict=True)
        ]

    def _of_event(self, x: Values, log_event: Values, log_none: Values) -> tuple[Values, ...]:
        return of_log_cdf(x, log_event)

    def _expand(
        self, fit: Values, variance: Values, n_blocks: Array, waived: Array, parameter: Any = None
    ) -> Working:
        (slope, curvature), (first, second, third, fourth) = averaged(
            self._derivatives, fit, variance
        )
        weight = jnp.maximum(-curvature, 1e-10 * self.trials)
        series = [first - slope, (second + weight) / 2, third / 6, fourth / 24]
        reference = Reference(fit, variance, self._exact(fit), slope, series)
        return self._problem(reference, weight, n_blocks, waived, parameter)


def of_log_cdf(x: Values, log_cdf: Values) -> tuple[Values, Values, Values, Values]:
    """The first four derivatives of log Phi."""
    first = jnp.exp(log_density(x) - log_cdf)
    second = -jnp.clip(first * (x + first), 0, 1)
    third = -second * (x + 2 * first) - first
    return first, second, third, -third * (x + 2 * first) - 2 * second * (1 + second)

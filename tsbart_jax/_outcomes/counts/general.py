"""Counts whose variance is mean + dispersion * mean^power, or that have extra zeros, or both."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from tsbart_jax._mcmc.likelihood import Correction, Formula, Working
from tsbart_jax._mcmc.random import Stream, to_normal
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._mcmc.surrogate import Reference
from tsbart_jax._outcomes.counts import likelihood as plain
from tsbart_jax._outcomes.counts.likelihood import NegativeBinomial, log_chances
from tsbart_jax._stored import stored

POWERS, FIRST_POWER = (1.0, 2.0), 1.5  # the prior is uniform between these
LOG_DISPERSIONS = (-28.0, 20.0)  # within which float32 holds a cell's
NO_ODDS = -1e30  # the log odds of an extra zero, where there are none

# "dispersion" at the pivot; "power"; and each cell's "log_odds" of an extra zero.
Settings = dict[str, Array]


@stored("general count likelihood", "copies count offset start pivot first_odds")
class GeneralCounts(NegativeBinomial):
    """Which zeros are extra is summed out. Their own term draws their odds.

    The quadratic's weights are frozen after warm-up, but its slopes follow the settings.
    """

    # If the power is learned: the log of the mean at which the dispersion has its usual prior.
    pivot: Float[Any, ""] | None = eqx.field(kw_only=True)
    first_odds: Float[Any, ""] | None = eqx.field(kw_only=True)  # if there are extra zeros

    def _first_parameter(self) -> Settings:
        odds = np.float32(NO_ODDS) if self.first_odds is None else self.first_odds
        return {
            "dispersion": super()._first_parameter(),
            "power": jnp.float32(2 if self.pivot is None else FIRST_POWER),
            "log_odds": jnp.zeros_like(self.copies) + odds,
        }

    def _log_dispersions(self, fit: Values, settings: Settings) -> Values:
        above = self.offset + fit - (0 if self.pivot is None else self.pivot)
        return jnp.log(settings["dispersion"]) + (settings["power"] - 2) * above

    def ordinary(self, fit: Values, settings: Settings) -> Values:
        """The log chance of each count, if it is no extra zero. Only that of 0 has no constant."""
        dispersions = jnp.exp(jnp.clip(self._log_dispersions(fit, settings), *LOG_DISPERSIONS))
        return log_chances(self.count, jnp.exp(self.offset + fit), dispersions)

    def _log_chances(self, fit: Values, parameter: Any) -> Values:
        """Over the chance that a row is no extra zero, which the counts' terms do not change."""
        ordinary = self.ordinary(fit, parameter)
        if self.first_odds is None:
            return ordinary
        return jnp.where(self.count > 0, ordinary, jnp.logaddexp(parameter["log_odds"], ordinary))

    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """Log probabilities."""
        of_ordinary = -jax.nn.softplus(working.extra.parameter["log_odds"])
        return super().pointwise(working, fit) + of_ordinary.ravel()

    def update(self, stream: Stream, working: Working, fit: Values, shards: Shards) -> Working:
        """Metropolis steps of random lengths on the dispersion and on the power."""
        settings = working.extra.parameter
        moves = np.eye(2, dtype=np.float32)[: (self.start is not None) + (self.pivot is not None)]
        shortest = jnp.minimum(lax.rsqrt(shards.total(self.copies)), 1)

        def one(carry: tuple[Settings, Values], how: tuple[Array, Array]) -> tuple[Any, None]:
            (old, before), (move, uniforms) = carry, how
            step = move * 3 * to_normal(uniforms[0]) * shortest ** uniforms[1]
            dispersion, power = old["dispersion"] * jnp.exp(step[0]), old["power"] + step[1] / 2
            after = self._log_chances(fit, old | {"dispersion": dispersion, "power": power})
            ratio = shards.total(self.copies * (after - before))
            ratio += plain.log_prior(dispersion) - plain.log_prior(old["dispersion"])
            stands = (jnp.log(uniforms[2]) < ratio) & (dispersion > plain.LEAST)
            stands &= (power >= POWERS[0]) & (power <= POWERS[1])
            new = old | {
                "dispersion": jnp.where(stands, dispersion, old["dispersion"]),
                "power": jnp.where(stands, power, old["power"]),
            }
            return (new, jnp.where(stands, after, before)), None

        if len(moves):
            start = settings, self._log_chances(fit, settings)
            settings = lax.scan(one, start, (jnp.asarray(moves), stream.uniform((len(moves), 3))))[
                0
            ][0]
        window, at = working.extra, working.extra.reference
        value, slope, _ = self._differences(at.fit, at.variance, settings)
        longest = jnp.where(window.waived, plain.LONGEST_STEP * working.weight, jnp.inf)
        at = replace(at, value=value, slope=jnp.clip(slope, -longest, longest))
        window = replace(window, reference=at, parameter=settings)
        return replace(working, response=at.fit + working.change(at.slope), extra=window)

    def _information(self, fit: Values, settings: Settings) -> Values:
        """About each cell's log mean, by quasi-likelihood."""
        return self.copies / (
            jnp.exp(-self.offset - fit) + jnp.exp(self._log_dispersions(fit, settings))
        )

    def _differences(self, fit: Values, variance: Values, settings: Settings) -> list[Values]:
        """The log likelihood, and its slope and curvature over about each cell's posterior."""
        least = 0.01 / (1 + self._information(fit, settings))
        reach = jnp.sqrt(3 * jnp.clip(variance, least, 1))
        points = jnp.stack([fit - reach, fit, fit + reach])
        low, value, high = self.copies[None] * jax.vmap(self._log_chances, (0, None))(
            points, settings
        )
        return [value, (high - low) / (2 * reach), (high + low - 2 * value) / reach**2]

    def _expand(
        self, fit: Values, variance: Values, n_blocks: Array, waived: Array, parameter: Any = None
    ) -> Working:
        value, slope, curvature = self._differences(fit, variance, parameter)
        least = 0.02 * jnp.minimum(self._information(fit, parameter), self.copies)
        least += jnp.where(waived, jnp.abs(slope) / plain.LONGEST_STEP, 0) + 1e-10 * self.copies
        reference = Reference(fit, variance, value, slope, [])
        return self._problem(reference, jnp.maximum(-curvature, least), n_blocks, waived, parameter)

    def correction(self, working: Working, shards: Shards) -> Correction:
        """The exact log likelihood less the quadratic."""
        at, settings = working.extra.reference, working.extra.parameter

        def errors(residual: Values) -> Values:
            step = jnp.where(self.copies > 0, working.fit(residual) - at.fit, 0)
            exact = self.copies * self._log_chances(at.fit + step, settings)
            return exact - at.value - step * (at.slope - step * working.weight / 2)

        of_law = self.offset + at.fit, self._log_dispersions(at.fit, settings), settings["log_odds"]
        arrays = self.copies, self.count, *of_law, jnp.full_like(at.fit, settings["power"] - 2)
        of_quadratic = at.value, at.slope, working.weight
        formula = Formula.about("general counts", working, at.fit, *arrays, *of_quadratic)
        return Correction(errors, shards, working.extra.n_blocks, working.extra.waived, formula)

    def report(self, working: Working) -> dict[str, Array]:
        """Whichever of the dispersion, the power and the share of extra zeros are learned."""
        settings, found = working.extra.parameter, {"sigma": working.sigma}
        if self.start is not None:
            found["dispersion"] = settings["dispersion"]
        if self.pivot is not None:
            found["dispersion"] *= jnp.exp((2 - settings["power"]) * self.pivot)
            found["power"] = settings["power"]
        if self.first_odds is not None:
            extra = (self.copies * jax.nn.sigmoid(settings["log_odds"])).sum()
            found["extra_zeros"] = extra / jnp.maximum(self.copies.sum(), 1e-9)
        return found

    def law(self, working: Working, fit: np.ndarray) -> plain.CellLaw:
        """With each cell's own dispersion, and its chance of an extra zero."""
        settings, logs = working.extra.parameter, (self.offset + fit).ravel()
        above = logs - (0 if self.pivot is None else self.pivot)
        dispersion = settings["dispersion"] * np.exp((settings["power"] - 2) * above)
        extra = np.exp(-np.logaddexp(0, -settings["log_odds"].astype(float))).ravel()
        return plain.CellLaw(np.exp(logs), dispersion, extra)

"""Negative binomial counts under a log link: the variance is mean + dispersion * mean^2."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from tsbart_jax._mcmc.likelihood import Correction, Errors, Formula, Working
from tsbart_jax._mcmc.random import Stream, to_normal
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._mcmc.surrogate import Approximated, Reference, averaged
from tsbart_jax._stored import stored

POISSON = 1e-12  # a dispersion that adds a millionth to the variance of a count of a million
LEAST, FIRST = 1e-8, 0.3  # of a dispersion that is learned. Its root has a unit exponential prior
SHORT_STEP = 0.04  # within this, four terms of a series are as exact as float32's direct sum
LONGEST_STEP = 2.0  # of the log rate, that a quadratic asks for while nothing tests it

Scalar = Float[Array, ""]


class CellLaw(NamedTuple):
    """Each cell's distribution, on the host, for checks of the model."""

    mean: np.ndarray  # of a count that is no extra zero
    dispersion: np.ndarray | float  # its variance is mean + dispersion * mean^2
    extra: np.ndarray | float = 0.0  # the chance of an extra zero


@stored("negative binomial likelihood", "copies count offset start")
class NegativeBinomial(Approximated):
    """A cell holds `copies` of one row, whose mean is exp(offset + fit)."""

    copies: Float[Any, "block cell"]
    count: Float[Any, "block cell"]
    offset: Float[Any, "block cell"]
    start: Float[Any, ""] | None  # the first dispersion, or None for Poisson counts

    @property
    def unit_weight(self) -> Float[Any, " unit"]:
        """How many times each unit counts."""
        return self.copies.ravel()

    def init(self, fit: Values) -> Working:
        """Expand about a mean that is drawn towards each count, as a GLM's first step does."""
        near = fit + jnp.log((self.count + 1) / (jnp.exp(self.offset + fit) + 1))
        first = self._first_parameter()
        return self._expand(near, 0 * fit, jnp.int32(2), jnp.asarray(False), first)

    def _first_parameter(self) -> Any:
        return jnp.asarray(np.float32(POISSON) if self.start is None else self.start)

    def update(self, stream: Stream, working: Working, fit: Values, shards: Shards) -> Working:
        """A Metropolis step of a random length on the log dispersion. The quadratic stays."""
        if self.start is None:
            return working
        old, uniforms = working.extra.parameter, stream.uniform((3,))
        shortest = jnp.minimum(lax.rsqrt(shards.total(self.copies)), 1)
        new = old * jnp.exp(3 * to_normal(uniforms[0]) * shortest ** uniforms[1])
        gain = self._log_chances(fit, new) - self._log_chances(fit, old)
        ratio = shards.total(self.copies * gain) + log_prior(new) - log_prior(old)
        new = jnp.where((jnp.log(uniforms[2]) < ratio) & (new > LEAST), new, old)
        return replace(working, extra=replace(working.extra, parameter=new))

    def correction(self, working: Working, shards: Shards) -> Correction:
        """Taken from the reference, so that it keeps its digits at any count."""
        at, dispersion = working.extra.reference, working.extra.parameter
        mean = jnp.exp(self.offset + at.fit)
        excess = 1 + dispersion * mean
        slope = self.copies * (self.count - mean) / excess - at.slope
        # `_bend` is the same for the share 1 - s and the opposite step, and is exact for a small s.
        sign = jnp.where(excess < 2, jnp.float32(1), -1)
        share = jnp.minimum(dispersion * mean, 1) / excess
        size = self.copies * (self.count + 1 / dispersion)

        def errors(residual: Values) -> Values:
            step = jnp.where(self.copies > 0, working.fit(residual) - at.fit, 0)
            return step * (slope + step * working.weight / 2) - size * _bend(share, sign * step)

        formula = Formula.about("counts", working, at.fit, slope, working.weight, size, share, sign)
        return Correction(errors, shards, working.extra.n_blocks, working.extra.waived, formula)

    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """Log probabilities."""
        count = jnp.maximum(self.count, 1)
        constant = -jnp.log(2 * np.pi * count) / 2 - _stirling_error(count)
        chances = self._log_chances(fit, working.extra.parameter)
        return (chances + jnp.where(self.count > 0, constant, 0)).ravel()

    def report(self, working: Working) -> dict[str, Array]:
        """The dispersion, if it is learned."""
        learned = {} if self.start is None else {"dispersion": working.extra.parameter}
        return super().report(working) | learned

    def law(self, working: Working, fit: np.ndarray) -> CellLaw:
        """From host arrays."""
        return CellLaw(np.exp(self.offset + fit).ravel(), float(working.extra.parameter))

    def errors(self, working: Working, fit: np.ndarray) -> Errors:
        """Of each count, scaled so that they add up about as the likelihood's slope does."""
        (ordinary, dispersion, extra), count = self.law(working, fit), self.count.ravel()
        mean, excess = (1 - extra) * ordinary, 1 + (dispersion + extra) * ordinary
        return Errors(
            np.arange(fit.size), (count - mean) / excess, mean / excess, self.unit_weight, count
        )

    def _log_chances(self, fit: Values, parameter: Any) -> Values:
        return log_chances(self.count, jnp.exp(self.offset + fit), parameter)

    def _expand(
        self, fit: Values, variance: Values, n_blocks: Array, waived: Array, parameter: Any = None
    ) -> Working:
        def derivatives(fit: Values) -> list[Values]:
            mean = jnp.exp(self.offset + fit)
            excess = 1 + parameter * mean
            curvature = -(1 + parameter * self.count) / excess * mean / excess
            return [self.copies * (self.count - mean) / excess, self.copies * curvature]

        slope, curvature = averaged(derivatives, fit, jnp.minimum(variance, 1))[0]
        least = jnp.where(waived, jnp.abs(slope) / LONGEST_STEP, 0) + 1e-10 * self.copies
        reference = Reference(fit, variance, 0 * fit, slope, [])
        return self._problem(reference, jnp.maximum(-curvature, least), n_blocks, waived, parameter)


def log_chances(
    count: Float[Any, "block cell"], mean: Values, dispersion: Float[Array, "..."]
) -> Values:
    """Up to a constant: the saturated chance, less half the deviance (Loader, 2000)."""
    gap, size = count - mean, 1 / dispersion
    # The usual two terms each grow with the count, and nearly cancel. These two do not.
    shrink = (mean + size) / (count + size)
    of_count = _log_ratio(count * shrink, mean, gap * (size / (count + size)))
    deviance = count * jnp.where(count > 0, of_count, 0)
    deviance -= size * _log_ratio(count + size, mean + size, gap)
    saturated = _stirling_error(count + size) - _stirling_error(size)
    return saturated - jnp.log1p(dispersion * count) / 2 - deviance


def log_prior(dispersion: Scalar) -> Scalar:
    """Of its logarithm."""
    return jnp.log(dispersion) / 2 - jnp.sqrt(dispersion)


def _bend(share: Values, step: Values) -> Values:
    """log(1 + share (exp(step) - 1)) less its tangent at 0; for a short step, by its series."""
    variance = share * (1 - share)
    series = 1 + step / 3 * (1 - 2 * share + step / 4 * (1 - 6 * variance))
    direct = jnp.log1p(share * jnp.expm1(step)) - share * step
    return jnp.where(jnp.abs(step) < SHORT_STEP, variance * step**2 / 2 * series, direct)


def _log_ratio(top: Values, bottom: Values, gap: Values) -> Values:
    return jnp.where(jnp.abs(gap) < bottom / 2, jnp.log1p(gap / bottom), jnp.log(top / bottom))


def _stirling_error(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Gamma(x) less Stirling's formula, to 1e-6: a continued fraction, from 2 on."""
    small = x < 2
    y = jnp.where(small, x + 2, x)
    fraction = 1 / (12 * y + 2 / (5 * y + 53 / (42 * y + 1170 / (53 * y + 53.6 / y))))
    steps = (x + 0.5) * jnp.log1p(1 / x) + (x + 1.5) * jnp.log1p(1 / (x + 1)) - 2
    return fraction + jnp.where(small, steps, 0)

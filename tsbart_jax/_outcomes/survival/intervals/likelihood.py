"""Interval censoring, by drawing each event's time within its interval in every sweep.

Given the times, the likelihood is that of `Rates`. It is linear in each cell's events and exposure,
so the surrogate keeps its expansion of one event and of one period's exposure, and combines them
afresh. The quadratic's weights stay as warm-up left them, since they only shape the proposals.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from tsbart_jax._mcmc.likelihood import Correction, Errors, Working
from tsbart_jax._mcmc.normal import log_cdfs
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._mcmc.surrogate import Reference, averaged
from tsbart_jax._outcomes.survival.likelihood import Histories, Rates
from tsbart_jax._stored import stored

ByUnit = Float[Array, "period unit"]
LEAST_WEIGHT = 1e-3  # of a cell, over what it would have if no event cut its exposure short


@stored("interval histories", "profile start stop event weight before after period subject lower")
class IntervalHistories(Histories):
    """A unit's history runs to its upper end. If `lower` is earlier, its event came in between."""

    lower: Float[Any, " unit"] | None = None

    def overlap(self, n_periods: int) -> ByUnit:
        """The share of each period that lies in each unit's interval."""
        assert self.lower is not None
        assert self.after is not None
        number = jnp.arange(n_periods, dtype=jnp.float32)[:, None]
        upper = jnp.asarray(self.stop, jnp.float32) + self.after
        return jnp.clip(upper[None] - number, 0, 1) - jnp.clip(self.lower[None] - number, 0, 1)

    def rates(self, log_none: Values) -> ByUnit:
        """Each unit's, in each period."""
        return jnp.maximum(-log_none, 1e-30)[:, self.profile]

    def log_likelihood(self, log_event: Values, log_none: Values) -> Float[Array, " unit"]:
        """S(lower) - S(upper) is S(upper) times the exponential of the hazard between, less 1."""
        between = (self.overlap(len(log_none)) * self.rates(log_none)).sum(0)
        gain = between + jnp.log(-jnp.expm1(-jnp.maximum(between, 1e-35)))
        return super().log_likelihood(log_event, log_none) + jnp.where(between > 0, gain, 0)


@stored("interval rates", "trials events offset units")
class Intervals(Rates):
    """`trials` and `events` are as if everyone with an interval had lived to its upper end."""

    units: IntervalHistories

    def tpu_padding(self) -> float:
        """Moving values between cells and units takes about three rows of 128 floats for each."""
        return 3 * 512.0 * len(self.trials) * len(self.units.profile)

    def _completed(self, fit: Values, uniform: Float[Array, " unit"] | None) -> dict[str, Values]:
        """The cells' trials and events: with times drawn by inversion, or else as expected."""
        rates = self.units.rates(log_cdfs(self.offset + fit)[1])
        overlap = self.units.overlap(len(rates))
        hazard = overlap * rates
        through = lax.associative_scan(jnp.add, hazard)
        before, total = jnp.pad(through[:-1], ((1, 0), (0, 0))), through[-1:]
        chance = jnp.maximum(-jnp.expm1(-total), 1e-35)
        if uniform is None:
            events = jnp.exp(-before) * -jnp.expm1(-hazard) / chance
            later = jnp.exp(-through) * -jnp.expm1(through - total) / chance
            lost = overlap * (1 - later - events / 2)
        else:
            reached = -jnp.log1p(-uniform[None] * chance)
            number = jnp.arange(len(rates), dtype=jnp.int32)[:, None]
            period = jnp.where((overlap > 0) & (before <= reached), number, -1).max(
                0, keepdims=True
            )
            events = jnp.float32(number == period)
            lost = overlap - jnp.clip((reached - before) / rates, 0, overlap)
        totals = jnp.zeros((2, *fit.shape), jnp.float32)
        lost, events = totals.at[:, :, self.units.profile].add(jnp.stack([lost, events]))
        exposure, events = jnp.maximum(self.trials - self.events - lost, 0), self.events + events
        return {"trials": exposure + events, "events": events}

    def _given(self, parameter: dict[str, Float[Any, "..."]]) -> Rates:
        return Rates(parameter["trials"], parameter["events"], self.offset, self.units)

    def _expand(
        self, fit: Values, variance: Values, n_blocks: Array, waived: Array, parameter: Any = None
    ) -> Working:
        def of_one(events: int) -> Float[Array, "7 block cell"]:
            """The value, the average slope and curvature, and the four derivatives."""
            one = self._given({"trials": jnp.ones_like(fit), "events": jnp.full_like(fit, events)})
            means, derivatives = averaged(one._derivatives, fit, variance)
            return jnp.stack([one._exact(fit), *means, *derivatives])

        parameter = {"of_event": of_one(1), "of_exposure": of_one(0)} | self._completed(fit, None)
        least = self.trials * (1e-10 - LEAST_WEIGHT * parameter["of_exposure"][2])
        weight = jnp.maximum(-_combined(parameter)[2], least)
        reference = _reference(fit, variance, weight, parameter)
        return self._problem(reference, weight, n_blocks, waived, parameter)

    def update(self, stream: Stream, working: Working, fit: Values, shards: Shards) -> Working:
        """Draw the times, and give the quadratic the slopes that follow from them."""
        window, at = working.extra, working.extra.reference
        uniform = shards.local(stream).uniform(self.units.profile.shape)
        parameter = window.parameter | self._completed(fit, uniform)
        at = _reference(at.fit, at.variance, working.weight, parameter)
        window = replace(window, reference=at, parameter=parameter)
        return replace(working, response=at.fit + working.change(at.slope), extra=window)

    def correction(self, working: Working, shards: Shards) -> Correction:
        """That of the times as they were last drawn."""
        return self._given(working.extra.parameter).correction(working, shards)

    def errors(self, working: Working, fit: np.ndarray) -> Errors:
        """Those of the times as they were last drawn. Every chain lists the same cells."""
        drawn = self._given(working.extra.parameter).errors(working, fit)
        share = drawn.copies / np.where(self.trials > 0, self.trials, 1).ravel()
        scaled = {name: share * getattr(drawn, name) for name in ("error", "variance", "response")}
        return drawn._replace(copies=self.trials.ravel(), **scaled)


def _combined(parameter: dict[str, Array]) -> Float[Array, "7 block cell"]:
    events, exposure = parameter["events"], parameter["trials"] - parameter["events"]
    return events[None] * parameter["of_event"] + exposure[None] * parameter["of_exposure"]


def _reference(fit: Values, variance: Values, weight: Values, parameter: Any) -> Reference:
    value, slope, _, first, second, third, fourth = _combined(parameter)
    series = [first - slope, (second + weight) / 2, third / 6, fourth / 24]
    return Reference(fit, variance, value, slope, series)

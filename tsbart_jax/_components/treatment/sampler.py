"""The samplers of a treatment's effect: any term times a number for each cell, and joint curves."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from tsbart_jax._components.baseline.sampler import STRIDES, CurveSampler, CurveState
from tsbart_jax._mcmc import scale
from tsbart_jax._mcmc.leaves import contract
from tsbart_jax._mcmc.likelihood import Directions
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional, Report, Sampler, Streams, TermState
from tsbart_jax._mcmc.shards import Values

BEND_SD = 0.1  # the median of the bends' half-Cauchy sd, which can switch them off


class ScaledSampler(Sampler[TermState]):
    """The inner term sees the same Gaussian problem in its own units. No multiplier may be 0."""

    inner: Sampler[TermState]
    multiplier: Float[Any, "#block cell"]

    @property
    def carries_value(self) -> bool:
        """As the inner term's."""
        return self.inner.carries_value

    def init(self) -> TermState:
        """The inner term's first state."""
        return self.inner.init()

    def value(self, state: TermState) -> Values:
        """The inner term's value, times the multiplier."""
        return self.multiplier * self.inner.value(state)

    def update(
        self, streams: Streams, state: TermState, given: Conditional
    ) -> tuple[TermState, Values, Report]:
        """Draw the inner term, given the problem in its own units."""
        state, residual, report = self.inner.update(streams, state, self._inside(given))
        return state, residual / self.multiplier, report

    def interweave(
        self, streams: Streams, state: TermState, given: Conditional, value: Values
    ) -> tuple[TermState, Values]:
        """Draw the inner term's scales, given the problem in its own units."""
        state, value = self.inner.interweave(
            streams, state, self._inside(given), value / self.multiplier
        )
        return state, self.multiplier * value

    def directions(self, state: TermState) -> Directions | None:
        """The inner term's, times the multiplier."""
        inner = self.inner.directions(state)
        return inner and inner._replace(functions=self.multiplier[None] * inner.functions)

    def moved(self, state: TermState, step: Float[Array, " direction"]) -> TermState:
        """As the inner term moves."""
        return self.inner.moved(state, step)

    @property
    def partners(self) -> list[str]:
        """The inner term's, which have the same multiplier."""
        return self.inner.partners

    def trade(
        self, stream: Stream, state: TermState, partner: str, sampler: Any, theirs: Any
    ) -> tuple[TermState, Any]:
        """Let the inner term trade with its partner's inner term."""
        return self.inner.trade(stream, state, partner, sampler.inner, theirs)

    def reweigh(self, state: TermState, weight: Values) -> TermState:
        """The inner term sees each weight times the multiplier squared."""
        return self.inner.reweigh(state, weight * self.multiplier**2)

    def record(self, state: TermState) -> Any:
        """What the inner term keeps of a draw."""
        return self.inner.record(state)

    def report(self, state: TermState) -> Report:
        """What the inner term traces."""
        return self.inner.report(state)

    def drop_caches(self, state: TermState) -> TermState:
        """The inner term's state, without its largest caches."""
        return self.inner.drop_caches(state)

    def rebuild_caches(self, state: TermState) -> TermState:
        """The inner term's state, with those caches again."""
        return self.inner.rebuild_caches(state)

    def _inside(self, given: Conditional) -> Conditional:
        multiplier = self.multiplier
        inner = given.correction and given.correction.times(multiplier)
        return Conditional(
            given.weight * multiplier**2, given.residual * multiplier, given.sigma, inner
        )


class JointCurveSampler(CurveSampler):
    """Several curves in t, each times a number for each cell, which are drawn as one Gaussian.

    The coefficients list each line's curve, and then each bend's. With bends, the log of their sd
    is a third setting, so it too moves with all the curves collapsed out.
    """

    has_twin: ClassVar[bool] = False
    strides: ClassVar[tuple[float, ...]] = (*STRIDES, 0.4)

    lines: Float[Any, "line #block cell"] = eqx.field(kw_only=True)
    bends: Float[Any, "bend #block cell"] = eqx.field(kw_only=True)
    shapes: Float[Any, "shape strip"] = eqx.field(kw_only=True)  # which each bend multiplies

    def _families(self, of_lines: Array) -> list[tuple[Array, Array]]:
        """The multipliers and the functions of t: of the lines, and of any bends."""
        return [(self.lines, of_lines), *[(self.bends, self.shapes)] * bool(len(self.bends))]

    def _spread(self, coefficients: Array, functions: Float[Array, "wave strip"]) -> Values:
        parts = jnp.split(coefficients, [len(self.lines) * len(functions)])
        total = jnp.zeros(self.strips.shape, jnp.float32)
        for part, (multipliers, of_t) in zip(parts, self._families(functions), strict=False):
            curves = contract("mr,rs->ms", part.reshape(len(multipliers), -1), of_t)
            total += (multipliers * jax.vmap(self.strips.spread)(curves)).sum(0)
        return total

    @property
    def _offered(self) -> np.ndarray:
        """The constant of each line's curve, and its two slowest cosines."""
        return (len(self.basis) * np.arange(len(self.lines))[:, None] + np.arange(3)).ravel()

    @property
    def _slowest(self) -> Float[Array, "direction block cell"]:
        return (self.lines[:, None] * super()._slowest[None, :3]).reshape(-1, *self.strips.shape)

    def _by_strip(self, multipliers: Array, values: Values) -> Float[Array, "multiplier strip"]:
        return jax.vmap(lambda multiplier: self.strips.sum(multiplier * values))(multipliers)

    def _sums(self, residual: Values) -> Float[Array, " rank"]:
        return jnp.concatenate(
            [
                contract("ms,rs->mr", self._by_strip(multipliers, residual), of_t).ravel()
                for multipliers, of_t in self._families(self.rotated)
            ]
        )

    def _log_variances(self, log_settings: Array) -> Float[Array, " rank"]:
        of_lines = jnp.tile(super()._log_variances(log_settings), len(self.lines))
        of_bends = jnp.full(len(self.bends) * len(self.shapes), 2 * log_settings[-1])
        return jnp.concatenate([of_lines, of_bends])

    def _log_hyperprior(self, log_settings: Array) -> Float[Array, ""]:
        return super()._log_hyperprior(log_settings) + log_bend_prior(log_settings[2:]).sum()

    def reweigh(self, state: CurveState, weight: Values) -> CurveState:
        """The Gram matrix, by the rows of one multiplier at a time to bound the memory."""
        families = self._families(self.rotated)

        def rows_of(multipliers: Array, of_t: Array) -> Array:
            def of_one(multiplier: Array) -> Array:
                blocks = [
                    contract(
                        "rs,ks->rk",
                        of_t,
                        (
                            self._by_strip(others, multiplier * weight)[:, None] * theirs[None]
                        ).reshape(-1, of_t.shape[1]),
                    )
                    for others, theirs in families
                ]
                return jnp.concatenate(blocks, 1)

            return lax.map(of_one, multipliers).reshape(-1, len(self.rotation))

        gram = jnp.concatenate([rows_of(*family) for family in families])
        return state | {"gram": self.strips.across_shards(gram)}


def log_bend_prior(log_sd: Array) -> Array:
    """Of the logarithm of the bends' sd."""
    return scale.half_cauchy(log_sd - math.log(BEND_SD))

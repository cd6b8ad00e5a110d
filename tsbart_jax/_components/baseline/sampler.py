"""One smooth curve in t, with its length scale and its amplitude.

Those two take a Metropolis step with the curve collapsed out, and the curve is then drawn. As for
a leaf, everything is expanded about the current curve. Steps are taken in coordinates that the
host chose in float64 to make the posterior near a standard normal, so float32 is enough.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsbart_jax._engines.cells import Engine
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._mcmc.leaves import contract, times, transpose_times
from tsbart_jax._mcmc.likelihood import Directions
from tsbart_jax._mcmc.random import to_normal
from tsbart_jax._mcmc.sampler import Conditional, Report, Sampler, Streams
from tsbart_jax._mcmc.shards import Strips, Values
from tsbart_jax._model.cosines import log_hyperprior, log_variances
from tsbart_jax._model.trees import choose

STRIDES = (0.35, 0.6)  # of the logs of the length scale and the amplitude
N_DIRECTIONS = 6  # coefficients that a likelihood may move

CurveState = dict[str, Array]  # "coefficients", "free" (those two logs) and "gram"


class CurveSampler(Sampler[CurveState]):
    """The coefficients change by `rotation` times a step."""

    has_twin: ClassVar[bool] = True
    strides: ClassVar[tuple[float, ...]] = STRIDES

    strips: Strips
    basis: Float[Any, "wave strip"]
    rotated: Float[Any, "wave strip"]
    rotation: Float[Any, "rank rank"]
    frequencies: Float[Any, " wave"]
    median: Float[Any, ""]  # of the amplitude's prior
    constant: Float[Any, ""]  # the prior variance of the constant
    start: dict[str, Any]
    engine: Engine = eqx.field(static=True, default=Cpu)

    def init(self) -> CurveState:
        """At the mode of a fit to the knots' totals."""
        return jax.tree.map(jnp.asarray, self.start) | {"gram": jnp.zeros_like(self.rotation)}

    def value(self, state: CurveState) -> Values:
        """The curve."""
        return self._spread(state["coefficients"], self.basis)

    def _spread(self, coefficients: Array, functions: Float[Array, "wave strip"]) -> Values:
        return self.strips.spread(contract("r,rs->s", coefficients, functions))

    def _sums(self, residual: Values) -> Float[Array, " rank"]:
        return contract("rs,s->r", self.rotated, self.strips.sum(residual))

    def _log_variances(self, log_settings: Array) -> Float[Array, " rank"]:
        return log_variances(jnp, self.frequencies, log_settings, self.constant)

    def _log_hyperprior(self, log_settings: Array) -> Float[Array, ""]:
        return log_hyperprior(jnp, log_settings, self.median)

    def update(
        self, streams: Streams, state: CurveState, given: Conditional
    ) -> tuple[CurveState, Values, Report]:
        """One move, which is reversible under the Gaussian problem."""
        old, noise = state["coefficients"], 1 / given.sigma**2
        if twin := self.has_twin and self.engine.twin("curve", given):
            prior = self.frequencies, self.median, self.constant
            basis = self.strips.with_functions(self.rotated)
            read = [next(streams), given, basis, prior, self.rotation, state["gram"]]
            drawn, free, residual = twin(read, [old, state["free"], given.residual])
            return state | {"coefficients": drawn, "free": free}, residual, {}
        uniforms = next(streams).uniform((len(old) + len(state["free"]) + 4,))
        strides, noises = jnp.split(to_normal(uniforms[4:]), [len(state["free"])])
        sums = self.strips.across_shards(self._sums(given.residual))

        def posterior(log_settings: Array) -> tuple[Array, Array, Array]:
            logs = self._log_variances(log_settings)
            root = jnp.exp(-logs / 2)
            scaled, unit = root[:, None] * self.rotation, root * old
            whiten, half_log_det = self.engine.inverse_root(
                noise * state["gram"] + contract("ki,kj->ij", scaled, scaled)
            )
            z = times(whiten, noise * sums - transpose_times(scaled, unit))
            evidence = ((z**2).sum() - (unit**2).sum() - logs.sum()) / 2 - half_log_det
            return evidence + self._log_hyperprior(log_settings), whiten, z

        both = jnp.stack(
            [
                state["free"],
                state["free"] + jnp.array(self.strides[: len(strides)], jnp.float32) * strides,
            ]
        )
        evidence, whiten, z = jax.vmap(posterior)(both)
        moves, kept = jnp.log(uniforms[0]) < evidence[1] - evidence[0], jnp.float32(0)
        if given.correction is not None:
            # Where events are few the quadratic is poor, and only a short step may stand. So one
            # move in three keeps a random share of the old curve, and the old settings with it.
            kept = jnp.where(uniforms[1] < 1 / 3, 1 - uniforms[2] ** 2, 0)
            moves &= kept == 0
        log_settings, whiten, z = jax.tree.map(
            lambda a: jnp.where(moves, a[1], a[0]), (both, whiten, z)
        )
        step = transpose_times(whiten, (1 - kept) * z + jnp.sqrt(1 - kept**2) * noises)
        change = self._spread(step, self.rotated)
        new = state | {"coefficients": old + times(self.rotation, step), "free": log_settings}
        stands = given.allows(change, uniforms[3])
        return choose(stands, new, state), given.residual - stands * given.weight * change, {}

    def directions(self, state: CurveState) -> Directions:
        """The constant and the slowest cosines."""
        precisions = jnp.exp(-self._log_variances(state["free"]))[self._offered]
        return Directions(self._slowest, state["coefficients"][self._offered], precisions)

    @property
    def _offered(self) -> np.ndarray:
        return np.arange(min(N_DIRECTIONS, len(self.basis)))

    @property
    def _slowest(self) -> Float[Array, "direction block cell"]:
        return jax.vmap(self.strips.spread)(jnp.asarray(self.basis[:N_DIRECTIONS]))

    def moved(self, state: CurveState, step: Float[Array, " direction"]) -> CurveState:
        """With these steps added to those coefficients."""
        return state | {"coefficients": state["coefficients"].at[self._offered].add(step)}

    def precisions(self, state: CurveState) -> Float[Array, " rank"]:
        """Of the coefficients, under the prior."""
        if twin := self.engine.twin("curve_precisions"):
            read = [self.frequencies, self.constant, state["free"]]
            return twin(read, [], [self.frequencies.shape])[0]
        return jnp.exp(-log_variances(jnp, self.frequencies, state["free"], self.constant))

    def record(self, state: CurveState) -> Any:
        """The coefficients."""
        return {"coefficients": state["coefficients"]}

    def report(self, state: CurveState) -> Report:
        """The length scale, in ranges of the target, and the amplitude."""
        return {"length": jnp.exp(state["free"][0]), "scale": jnp.exp(state["free"][1])}

    def reweigh(self, state: CurveState, weight: Values) -> CurveState:
        """The Gram matrix."""
        gram = contract("is,js->ij", self.rotated * self.strips.sum(weight)[None], self.rotated)
        return state | {"gram": self.strips.across_shards(gram)}

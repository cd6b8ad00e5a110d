"""Skewed errors, whose spread and shape follow the target and any treatment.

With a skewed law, the data fix the short side of the distribution far better than its mean. The
mean, the spread and the shape can then move only together. So one Hamiltonian step moves them all,
with the rungs summed out, and takes the smoothest parts of the mean's curves along with it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from tsbart_jax._components.noise.ladder import CENTRES, SHARES, ladder
from tsbart_jax._components.noise.sampler import SpreadProblem
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._mcmc import scale
from tsbart_jax._mcmc.leaves import contract, times, transpose_times
from tsbart_jax._mcmc.likelihood import Directions, Errors, Working
from tsbart_jax._mcmc.normal import log_density
from tsbart_jax._mcmc.random import Stream, to_normal
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._mcmc.surrogate import FREEZE
from tsbart_jax._outcomes.continuous.flexible import AMPLITUDE
from tsbart_jax._outcomes.continuous.uneven import Uneven
from tsbart_jax._stored import stored

N_LEAPS, FIRST_STRIDE, STRIDES, AIM = 3, 0.3, (0.005, 0.8), 0.75  # the last is of the acceptance
FEWEST_TO_TUNE = 8  # sweeps of warm-up
ARM_SD = 0.5  # of the prior of a treatment's effect on log sigma
N_BLOCKS = 8  # of the variance forest's trees, each with a Metropolis test
LOG_SHARES = np.log(SHARES).astype(np.float32)[:, None, None]

Local = Float[Array, "4 block cell"]  # each cell's mean and log sd, and its ladder's parameters
Vector = Float[Array, " coefficient"]


class Point(NamedTuple):
    """A place on a trajectory, as a step from its start."""

    step: Vector
    logs: Values  # the cells' log likelihoods
    scores: Local  # their derivatives
    gradient: Vector  # of the log posterior


@stored("skewed likelihood", "noise count recorded basis start_df precision shape by_arm")
class Skewed(Uneven):
    """A cell holds one copy of one row, or none. `noise` is the prior of sigma alone."""

    shape: Float[Any, "function block cell"] = eqx.field(kw_only=True)  # of the ladder
    by_arm: Float[Any, "line block cell"] = eqx.field(kw_only=True)  # which add to log sigma

    @property
    def moves_terms(self) -> bool:
        """In its Hamiltonian step."""
        return True

    @property
    def suits_greedy_start(self) -> bool:
        """Greedy trees would chase the long tail."""
        return False

    def init(self, fit: Values) -> Working:
        """The errors start symmetric, so that the mean is right before the shape is learned."""
        working, zeros = super().init(fit), jnp.zeros_like(fit)
        extra = {
            "shape": jnp.zeros((2, len(self.shape)), jnp.float32),
            "by_arm": jnp.zeros(len(self.by_arm), jnp.float32),
            "rung": jnp.stack([zeros, zeros]),  # its mean, and the log of its sd
            "squares": zeros,  # the window's sum of those of log sigma less the reference
            "variance": zeros,  # of log sigma, in the last window
            "stride": jnp.float32(FIRST_STRIDE),
            "tuning": jnp.asarray(False),
        }
        working = replace(working, extra=working.extra | extra)
        scores = self._scored(self._local(working, fit))[1]
        return replace(working, extra=working.extra | {"scores": scores})

    def log_sd(self, working: Working) -> Array:
        """With the treatment's part."""
        return super().log_sd(working) + _sum(working.extra["by_arm"], self.by_arm)

    def _local(self, working: Working, fit: Values) -> Local:
        shape = [
            c + _sum(its, self.shape)
            for c, its in zip(CENTRES, working.extra["shape"], strict=True)
        ]
        log_sd = self.log_sd(working) - jnp.log(self._precise(jnp.ones_like(fit))) / 2
        return jnp.stack([fit, log_sd, *shape])

    def _by_rung(self, local: Local) -> tuple[Array, Array, Array]:
        """The joint log density of each rung and the response; and the rungs' means and log sds."""
        means, log_sds = ladder(jnp, local[2], local[3])
        errors = (self.recorded - local[0]) * jnp.exp(-local[1])
        logs = log_density((errors[None] - means) * jnp.exp(-log_sds)) - log_sds - local[1][None]
        return logs + LOG_SHARES, means, log_sds

    def _logs(self, local: Local) -> Values:
        return jax.nn.logsumexp(self._by_rung(local)[0], axis=0)

    def _scored(self, local: Local) -> tuple[Values, Local]:
        """Each cell's log likelihood, and its derivatives."""
        logs, pull_back = jax.vjp(self._logs, local)
        (scores,), seen = pull_back(jnp.ones_like(logs)), self.count > 0
        return jnp.where(seen, logs, 0), jnp.where(seen[None], scores, 0)

    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """Log densities, with the rungs summed out."""
        return self._logs(self._local(working, fit)).ravel()

    def update_with_terms(
        self, stream: Stream, working: Working, fit: Values, shards: Shards, along: Directions
    ) -> tuple[Working, Float[Array, " direction"]]:
        """The Hamiltonian step, then the scale of the curve in log sigma, and then the rungs."""
        start, extra = self._local(working, fit), dict(working.extra)
        curve = extra.get("curve", jnp.zeros(0, jnp.float32))
        of_sd = [jnp.ones((1, *fit.shape), jnp.float32), self.by_arm]
        if self.basis is not None:
            of_sd.append(jnp.broadcast_to(self.basis.swapaxes(0, 1), (len(curve), *fit.shape)))
        functions = [along.functions, jnp.concatenate(of_sd), self.shape, self.shape]
        sizes = [len(along.functions), 1, len(self.by_arm), len(curve), extra["shape"].size]
        # Every coefficient has a normal prior about 0, but for log sigma.
        now = [along.coefficients, jnp.log(working.sigma)[None], extra["by_arm"], curve]
        precisions = [along.precisions, 0, ARM_SD**-2, extra.get("amplitude", 1) ** -2, 1]
        trajectory = Trajectory(
            self,
            shards,
            start,
            functions,
            jnp.concatenate([*now, extra["shape"].ravel()]),
            jnp.concatenate(
                [
                    jnp.broadcast_to(jnp.float32(p), n)
                    for p, n in zip(precisions, sizes, strict=True)
                ]
            ),
        )
        step, scores, chance = trajectory.run(stream.branch(0), extra["scores"], extra["stride"])
        of_terms, of_sigma, by_arm, of_curve, shape = jnp.split(step, np.cumsum(sizes)[:-1])
        extra["by_arm"] += by_arm
        extra["shape"] += shape.reshape(2, -1)
        if self.basis is not None:
            extra["curve"] = curve = curve + of_curve
            extra["amplitude"] = scale.given_squares(
                stream.branch(1).uniform((2,)),
                extra["amplitude"],
                jnp.float32(AMPLITUDE),
                jnp.float32(len(curve)),
                (curve**2).sum(),
            )
        tuned = jnp.clip(extra["stride"] * jnp.exp(0.2 * (chance - AIM)), *STRIDES)
        extra["stride"] = jnp.where(extra["tuning"], tuned, extra["stride"])
        extra["scores"] = jnp.where(extra["tuning"], scores, extra["scores"])
        sigma, local = working.sigma * jnp.exp(of_sigma[0]), trajectory.local(step)
        return self._with_rungs(shards.local(stream.branch(2)), local, sigma, extra), of_terms

    def _with_rungs(
        self, stream: Stream, local: Local, sigma: Array, extra: dict[str, Array]
    ) -> Working:
        """The Gaussian problem, given a rung for each cell."""
        logs, *rungs = self._by_rung(local)
        shares = lax.optimization_barrier(jnp.exp(logs - logs.max(0, keepdims=True)))
        below = contract("jk,kbc->jbc", jnp.asarray(np.tri(len(SHARES)), jnp.float32), shares)
        number = (below < stream.uniform(self.count.shape)[None] * below[-1:]).sum(0, keepdims=True)
        chosen = number == np.arange(len(SHARES), dtype=np.int32)[:, None, None]
        rung = jnp.stack([jnp.where(chosen, each, 0).sum(0) for each in rungs])
        weight = self.count * sigma**2 * jnp.exp(-2 * (local[1] + rung[1]))
        response = self.recorded - jnp.exp(local[1]) * rung[0]
        return Working(weight, response, sigma, extra | {"rung": rung})

    def spread_problem(self, working: Working, fit: Values) -> SpreadProblem:
        """A rung's mean grows with sigma too, so each cell has a curvature of its own.

        The slope is an average over the cell's posterior, as in the surrogate sampler.
        """
        extra, (mean, log_sd) = working.extra, working.extra["rung"]
        unit = jnp.exp(-log_sd - extra["reference"]) * jnp.sqrt(self._precise(self.count))
        errors = (self.recorded - fit) * unit
        squares, linear = errors**2, errors * mean * jnp.exp(-log_sd)
        variance = jnp.minimum(extra["variance"], 0.1)
        slope = squares * jnp.exp(2 * variance) - linear * jnp.exp(variance / 2) - self.count
        return SpreadProblem(squares, linear, self.count + squares, slope, N_BLOCKS)

    def observe(self, working: Working, fit: Values, acceptance: Float[Array, ""]) -> Working:
        """Add to the window's sums."""
        above = self.log_sd(working) - working.extra["reference"]
        working = super().observe(working, fit, acceptance)
        return replace(
            working, extra=working.extra | {"squares": working.extra["squares"] + above**2}
        )

    def pauses(self, n_warmup: int) -> list[int]:
        """The last of them ends the tuning of the Hamiltonian step."""
        if n_warmup < FEWEST_TO_TUNE:
            return []
        return sorted({*super().pauses(n_warmup), n_warmup - 1})

    def adapt(self, working: Working, progress: Float[Array, ""]) -> Working:
        """Note how far log sigma moved in the window. Tuning goes on until the same freeze."""
        old, new = working.extra, super().adapt(working, progress)
        n_sweeps = jnp.maximum(old["n_sweeps"], 1)
        variance = old["squares"] / n_sweeps - (old["total"] / n_sweeps - old["reference"]) ** 2
        moves = (progress < FREEZE + 0.1) & (old["n_sweeps"] > 0) & ~old["waived"]
        variance = jnp.where(moves, jnp.maximum(variance, 0), old["variance"])
        tuned = {"squares": 0 * variance, "variance": variance, "tuning": progress < FREEZE}
        return replace(new, extra=new.extra | tuned)

    def report(self, working: Working) -> dict[str, Array]:
        """Also the coefficients, and the errors' skewness at the ladder's mean parameters."""
        extra = working.extra
        functions = contract("bc,kbc->k", self.count, self.shape) / jnp.maximum(self.count.sum(), 1)
        means, log_sds = ladder(
            jnp, *(jnp.float32(CENTRES) + (extra["shape"] * functions[None]).sum(1))
        )
        cubes = means * (means**2 + 3 * jnp.exp(2 * log_sds))
        found = {"noise_shape": extra["shape"], "skewness": (np.float32(SHARES) * cubes).sum()}
        return (
            super().report(working)
            | found
            | ({"noise_by_arm": extra["by_arm"]} if len(self.by_arm) else {})
        )

    def errors(self, working: Working, fit: np.ndarray) -> Errors:
        """As normal scores."""
        extra, errors = working.extra, super().errors(working, fit)
        error = errors.error * np.exp(-np.tensordot(extra["by_arm"], self.by_arm, 1)).ravel()
        shape = np.tensordot(extra["shape"], self.shape, 1).reshape(2, -1)
        means, log_sds = ladder(np, *(np.array(CENTRES)[:, None] + shape))
        below = SHARES @ special.ndtr((error - means) * np.exp(-log_sds))
        return errors._replace(error=special.ndtri(below.clip(1e-15, 1 - 1e-15)))


class Trajectory(NamedTuple):
    """Hamiltonian Monte Carlo (Neal, 2011) on the coefficients of the cells' four parameters."""

    likelihood: Skewed
    shards: Shards
    start: Local
    functions: list[Float[Array, "_ block cell"]]  # on which each of the four depends
    coefficients: Vector  # at the start
    precisions: Vector  # of their priors

    @property
    def _is_sigma(self) -> Vector:
        return jnp.float32(jnp.arange(len(self.coefficients)) == len(self.functions[0]))

    def local(self, step: Vector) -> Local:
        """The cells' parameters after this step."""
        parts = jnp.split(step, np.cumsum(list(map(len, self.functions)))[:-1])
        return self.start + jnp.stack(list(map(_sum, parts, self.functions)))

    def log_prior(self, step: Vector) -> Float[Array, ""]:
        """Less that at the start."""
        noise, change = self.likelihood.noise, (self._is_sigma * step).sum()
        before = noise.squares * jnp.exp(-2 * (self._is_sigma * self.coefficients).sum())
        of_sigma = -noise.degrees * change - before * jnp.expm1(-2 * change) / 2
        return of_sigma - (self.precisions * step * (self.coefficients + step / 2)).sum()

    def _at(self, step: Vector) -> Point:
        logs, scores = self.likelihood._scored(self.local(step))
        sums = [contract("kbc,bc->k", *pair) for pair in zip(self.functions, scores, strict=True)]
        gradient = self.shards.across_shards(jnp.concatenate(sums)) + jax.grad(self.log_prior)(step)
        return Point(step, logs, scores, gradient)

    def run(self, stream: Stream, frozen: Local, stride: Array) -> tuple[Vector, Local, Array]:
        """The step, which is zero if it is refused; the scores at the start; and its chance.

        The mass is the outer product of the `frozen` scores, plus the prior's precision.
        """
        pairs = zip(self.functions, frozen, strict=True)
        by_cell = jnp.concatenate([functions * score[None] for functions, score in pairs])
        mass = self.shards.across_shards(contract("ibc,jbc->ij", by_cell, by_cell))
        mass += jnp.diag(self.precisions + 2 * self.likelihood.noise.degrees * self._is_sigma)
        root = lax.rsqrt(jnp.diagonal(mass))
        whiten = Cpu.inverse_root(root[:, None] * mass * root[None])[0] * root[None]
        uniforms = stream.uniform((len(root) + 2,))
        momentum, stride = to_normal(uniforms[2:]), stride * (0.6 + 0.6 * uniforms[0])

        def leap(carry: tuple[Vector, Vector], kick: Array) -> tuple[Any, Point]:
            point = self._at(carry[0])
            momentum = carry[1] + kick * stride * times(whiten, point.gradient)
            return (carry[0] + stride * transpose_times(whiten, momentum), momentum), point

        kicks = jnp.float32([0.5, *[1] * (N_LEAPS - 1), 0.5])
        (_, last), points = lax.scan(leap, (0 * momentum, momentum), kicks)
        gain = self.shards.total(points.logs[-1] - points.logs[0]) + self.log_prior(points.step[-1])
        gain += (momentum**2 - last**2).sum() / 2
        chance = jnp.where(jnp.isnan(gain), 0, jnp.exp(jnp.minimum(gain, 0)))
        return jnp.where(uniforms[1] < chance, points.step[-1], 0), points.scores[0], chance


def _sum(
    coefficients: Float[Array, " function"], functions: Float[Any, "function block cell"]
) -> Values:
    return (coefficients[:, None, None] * functions).sum(0)

"""An exact probit sampler whose cost is free of the number of trials.

The trees are proposed under a second-order expansion of the binomial log likelihood about a
reference fit, and a Metropolis test removes the expansion's error. Warm-up moves the reference to
the mean fit and sets the number of blocks; both are then frozen.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from tsbart_jax._mcmc.cells import Cells, Values
from tsbart_jax._mcmc.likelihoods.base import Correction, Working
from tsbart_jax._mcmc.likelihoods.probit import Probit
from tsbart_jax._mcmc.normal import log_cdfs, log_density
from tsbart_jax._model.trees import choose

# Shares of the warm-up. The reference moves at each pause up to FREEZE, and the test starts at TEST.
PAUSES = (0.02, 0.04, 0.08, 0.12, 0.18, 0.24, 0.3, 0.36, 0.44, 0.52, 0.7, 0.76, 0.82, 0.9)
TEST, FREEZE = 0.11, 0.72
TARGET_REJECTION = 0.25
NEAR = 0.1  # within this of the reference, the error is summed as a series


class Reference(eqx.Module):
    """The point of expansion, and the log likelihood's value and derivatives 1, 3 and 4 there."""

    fit: Any
    value: Any
    slope: Any
    third: Any
    fourth: Any


class Window(eqx.Module):
    """The proposal's settings, and sums over the sweeps since they last changed."""

    reference: Reference
    n_blocks: Any
    waived: Any
    n_sweeps: Any
    fit_sum: Any
    acceptance_sum: Any


class Surrogate(Probit):
    """Takes any non-negative counts, whole or not."""

    def init(self) -> Working:
        """Expand about the baseline, with the test on until `adapt` waives it."""
        return self._expand(jnp.zeros_like(self.trials), jnp.int32(4), jnp.asarray(False))

    def update(self, key: Key[Array, ""], working: Working, fit: Values, cells: Cells) -> Working:
        """There is nothing to draw."""
        return working

    def correction(self, working: Working, cells: Cells) -> Correction:
        """The exact log likelihood less its expansion."""
        at = working.own.reference

        def error(residual: Values) -> Float[Array, ""]:
            fit = working.fit(residual)
            step = fit - at.fit
            expansion = at.value + step * (at.slope - step * working.weight / 2)
            direct = self._exact(fit) - expansion
            # In a cell with many trials the direct difference is mostly rounding error.
            series = step**3 * (at.third / 6 + step * at.fourth / 24)
            return cells.total(jnp.where(jnp.abs(step) < NEAR, series, direct))

        return Correction(error, working.own.n_blocks, working.own.waived)

    def observe(self, working: Working, fit: Values, acceptance: Float[Array, ""]) -> Working:
        """Add to the window's sums."""
        own = working.own
        sums = own.n_sweeps + 1, own.fit_sum + fit, own.acceptance_sum + acceptance
        own = Window(own.reference, own.n_blocks, own.waived, *sums)
        return Working(working.weight, working.response, working.sigma, own)

    def pauses(self, n_warmup: int) -> list[int]:
        """Windows that grow, then a few short ones to settle the blocks."""
        return sorted({round(share * n_warmup) for share in (0, *PAUSES)} - {n_warmup})

    def adapt(self, working: Working, progress: Float[Array, ""]) -> Working:
        """Move the reference to the window's mean fit, and aim the blocks at the target rate."""
        own = working.own
        n_sweeps = jnp.maximum(own.n_sweeps, 1)
        moves = (progress < FREEZE) & (own.n_sweeps > 0)
        reference = choose(moves, own.fit_sum / n_sweeps, own.reference.fit)
        # The error of a block grows as the square root of its size, and rejection in proportion.
        rejection = 1 - own.acceptance_sum / n_sweeps
        change = jnp.clip((rejection / TARGET_REJECTION) ** 1.5, 0.5, 4)
        n_blocks = jnp.clip(jnp.round(own.n_blocks.astype(jnp.float32) * change), 1, 1024)
        untested = own.waived | (own.n_sweeps == 0)
        n_blocks = jnp.where(untested, own.n_blocks, n_blocks.astype(jnp.int32))
        return self._expand(reference, n_blocks, progress < TEST)

    def _exact(self, fit: Values) -> Values:
        log_event, log_none = log_cdfs(self.offset + fit)
        return self.events * log_event + (self.trials - self.events) * log_none

    def _expand(self, fit: Values, n_blocks: Array, waived: Array) -> Working:
        x = self.offset + fit
        log_event, log_none = log_cdfs(x)
        of_event, of_none = _derivatives(x, log_event), _derivatives(-x, log_none)
        slope, second, third, fourth = (
            self.events * a + sign * (self.trials - self.events) * b
            for a, b, sign in zip(of_event, of_none, (-1, 1, -1, 1), strict=True)
        )
        weight = jnp.maximum(-second, 1e-10 * self.trials)
        response = fit + slope / jnp.where(weight > 0, weight, 1)
        reference = Reference(fit, self._exact(fit), slope, third, fourth)
        zero = jnp.float32(0)
        own = Window(reference, n_blocks, waived, zero, jnp.zeros_like(fit), zero)
        return Working(weight, response, jnp.float32(1), own)


def _derivatives(x: Values, log_cdf: Values) -> tuple[Values, Values, Values, Values]:
    """The first four of log Phi."""
    first = jnp.exp(log_density(x) - log_cdf)
    second = -jnp.clip(first * (x + first), 0, 1)
    third = -second * (x + 2 * first) - first
    return first, second, third, -third * (x + 2 * first) - 2 * second * (1 + second)

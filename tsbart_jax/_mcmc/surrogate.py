"""An exact sampler for any smooth likelihood.

The trees are proposed under a quadratic stand-in for the log likelihood, and a Metropolis
test removes its error: the surrogate transition method (Liu, 2001). Warm-up fits the quadratic and
sets the number of blocks; both then freeze.

The quadratic has the log likelihood's *average* slope and curvature over each cell's posterior.
Taken at the mean alone, they are biased the same way in every cell. Every tree then proposes a
wrong overall level, and acceptance stays low however small the blocks.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._mcmc.likelihood import Observed, Working
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.trees import choose
from tsbart_jax._stored import stored

# Shares of the warm-up. The quadratic moves at each pause before FREEZE; the test starts at TEST.
PAUSES = (0.02, 0.04, 0.08, 0.12, 0.18, 0.24, 0.32, 0.42, 0.72, 0.78, 0.84, 0.92)
TEST, FREEZE = 0.11, 0.75
TARGET_REJECTION = 0.35  # a block's test costs about what five trees do
NODES, MASSES = np.array(np.polynomial.hermite_e.hermegauss(5), np.float32)


@stored("quadratic", "fit variance value slope series")
class Reference(eqx.Module):
    """Each cell's posterior mean and variance, and the quadratic's value and slope at that mean."""

    fit: Float[Any, "block cell"]
    variance: Float[Any, "block cell"]
    value: Float[Any, "block cell"]
    slope: Float[Any, "block cell"]
    series: list[Float[Any, "block cell"]]  # the error's Taylor coefficients, of powers 1 to 4


@stored(
    "window",
    "quadratic n_blocks waived n_sweeps step_sum square_sum acceptance_sum parameter",
    quadratic="reference",
)
class Window(eqx.Module):
    """The proposal's settings, and sums over the sweeps since they last changed."""

    reference: Reference
    n_blocks: Int[Any, ""]
    waived: Bool[Any, ""]
    n_sweeps: Float[Any, ""]
    step_sum: Float[Any, "block cell"]  # of the fit less the reference
    square_sum: Float[Any, "block cell"]
    acceptance_sum: Float[Any, ""]
    parameter: Any = None  # the likelihood's own, such as a dispersion


class Approximated(Observed):
    """A likelihood that a quadratic stands in for, and the tuning of that in warm-up."""

    def observe(self, working: Working, fit: Values, acceptance: Float[Array, ""]) -> Working:
        """Add to the window's sums."""
        window = working.extra
        step = fit - window.reference.fit
        sums = (
            window.step_sum + step,
            window.square_sum + step**2,
            window.acceptance_sum + acceptance,
        )
        window = Window(
            window.reference,
            window.n_blocks,
            window.waived,
            window.n_sweeps + 1,
            *sums,
            window.parameter,
        )
        return Working(working.weight, working.response, working.sigma, window)

    def pauses(self, n_warmup: int) -> list[int]:
        """As `adaptation_pauses` gives them."""
        return adaptation_pauses(n_warmup)

    def adapt(self, working: Working, progress: Float[Array, ""]) -> Working:
        """Refit the quadratic to the window's fits, and aim the blocks at the target rate."""
        window, at = working.extra, working.extra.reference
        n_sweeps = jnp.maximum(window.n_sweeps, 1)
        shift = window.step_sum / n_sweeps
        moments = at.fit + shift, jnp.maximum(window.square_sum / n_sweeps - shift**2, 0)
        moves = (progress < FREEZE) & (window.n_sweeps > 0)
        mean, variance = choose(moves, moments, (at.fit, at.variance))
        # The error of a block grows as the square root of its size, and rejection in proportion.
        rejection = 1 - window.acceptance_sum / n_sweeps
        change = jnp.clip((rejection / TARGET_REJECTION) ** 1.5, 0.5, 4)
        n_blocks = jnp.clip(jnp.round(window.n_blocks.astype(jnp.float32) * change), 1, 1024)
        untested = window.waived | (window.n_sweeps == 0)
        n_blocks = jnp.where(untested, window.n_blocks, n_blocks.astype(jnp.int32))
        return self._expand(mean, variance, n_blocks, progress < TEST, window.parameter)

    @abc.abstractmethod
    def _expand(
        self, fit: Values, variance: Values, n_blocks: Array, waived: Array, parameter: Any = None
    ) -> Working:
        """The quadratic for cells whose posteriors have this mean and variance."""

    def _problem(
        self, at: Reference, weight: Values, n_blocks: Array, waived: Array, parameter: Any
    ) -> Working:
        zero, zeros = jnp.float32(0), jnp.zeros_like(at.fit)
        window = Window(at, n_blocks, waived, zero, zeros, zeros, zero, parameter)
        response = at.fit + at.slope / jnp.where(weight > 0, weight, 1)
        return Working(weight, response, jnp.float32(1), window)


def adaptation_pauses(n_warmup: int) -> list[int]:
    """Windows that grow, then a few short ones to settle the blocks."""
    pauses = sorted({round(share * n_warmup) for share in (0, *PAUSES)} - {n_warmup})
    # The first pause waives the test, so a later one must be there to restore it.
    return pauses if pauses and pauses[-1] >= TEST * n_warmup else []


def averaged(
    derivatives: Callable[[Values], list[Values]], fit: Values, variance: Values
) -> tuple[list[Values], list[Values]]:
    """The first two over a normal about `fit`, and all of them at `fit` itself."""
    at_nodes = jax.vmap(lambda node: derivatives(fit + node * jnp.sqrt(variance)))(NODES)
    shares = (MASSES / MASSES.sum())[:, None, None]
    return [(shares * a).sum(0) for a in at_nodes[:2]], [a[len(NODES) // 2] for a in at_nodes]

"""Errors whose spread follows a forest of its own, as well as the target."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsbart_jax._components.noise.sampler import SpreadProblem
from tsbart_jax._mcmc.likelihood import Working
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._mcmc.surrogate import FREEZE, TEST, adaptation_pauses
from tsbart_jax._outcomes.continuous.flexible import Flexible
from tsbart_jax._stored import stored

N_BLOCKS = 4  # of the variance forest's trees, each with a Metropolis test


@stored("uneven likelihood", "noise count recorded basis start_df precision")
class Uneven(Flexible):
    """The variance forest draws its part of log sigma, "by_cell".

    It needs a point to expand the likelihood about. Warm-up sets that "reference" to each cell's
    mean log sigma over a window of sweeps, and then freezes it.
    """

    def init(self, fit: Values) -> Working:
        """The first Gaussian problem, in which the forest adds nothing to log sigma."""
        working, zeros = super().init(fit), jnp.zeros_like(fit)
        by_cell = {"by_cell": zeros, "reference": zeros + jnp.log(working.sigma), "total": zeros}
        window = {"n_sweeps": jnp.float32(0), "waived": jnp.asarray(False)}
        return replace(working, extra=working.extra | by_cell | window)

    def spread_problem(self, working: Working, fit: Values) -> SpreadProblem:
        """What the variance forest sees, given any gamma variables."""
        above = jnp.where(self.count > 0, self.log_sd(working) - working.extra["reference"], 0)
        squares = working.weight * ((working.response - fit) / working.sigma) ** 2
        squares *= jnp.exp(2 * above)
        return SpreadProblem(squares, None, 2 * self.count, squares - self.count, N_BLOCKS)

    def observe(self, working: Working, fit: Values, acceptance: Float[Array, ""]) -> Working:
        """Add to the window's sum. While nothing is tested, the reference follows the chain."""
        extra, log_sd = dict(working.extra), self.log_sd(working)
        extra["reference"] = jnp.where(extra["waived"], log_sd, extra["reference"])
        extra["total"], extra["n_sweeps"] = extra["total"] + log_sd, extra["n_sweeps"] + 1
        return replace(working, extra=extra)

    def report(self, working: Working) -> dict[str, Array]:
        """Also the forest's mean, which the data cannot tell from log sigma."""
        total = (self.count * working.extra["by_cell"]).sum()
        return super().report(working) | {
            "noise_level": total / jnp.maximum(self.count.sum(), 1e-9)
        }

    def pauses(self, n_warmup: int) -> list[int]:
        """Those of any floor on sigma, and of the surrogate sampler."""
        return sorted({*super().pauses(n_warmup), *adaptation_pauses(n_warmup)})

    def adapt(self, working: Working, progress: Float[Array, ""]) -> Working:
        """Move the reference, and start a new window."""
        working = super().adapt(working, progress)
        extra = dict(working.extra)
        moves = (progress < FREEZE + 0.1) & (extra["n_sweeps"] > 0)
        mean = extra["total"] / jnp.maximum(extra["n_sweeps"], 1)
        extra["reference"] = jnp.where(moves, mean, extra["reference"])
        extra |= {"total": 0 * mean, "n_sweeps": jnp.float32(0), "waived": progress < TEST}
        return replace(working, extra=extra)

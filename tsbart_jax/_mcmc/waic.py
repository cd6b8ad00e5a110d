"""WAIC (Watanabe, 2010), accumulated draw by draw in four numbers per unit."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from tsbart_jax._stored import stored


@stored("waic sums", "count peak shortfall mean squares")
class Waic(eqx.Module):
    """Running summaries of each unit's log likelihood.

    The mean likelihood is exp(peak) * (1 + shortfall). Keeping the shortfall apart from the 1 keeps
    its digits when the likelihood hardly varies, as for the millions who have no rare event.
    """

    count: Float[Any, ""]
    peak: Float[Any, " unit"]
    shortfall: Float[Any, " unit"]
    mean: Float[Any, " unit"]
    squares: Float[Any, " unit"]

    @staticmethod
    def empty(n_units: int) -> "Waic":
        """Before the first draw."""
        return Waic(jnp.float32(0), *(jnp.zeros(n_units, jnp.float32) for _ in range(4)))

    def add(self, values: Float[Array, " unit"]) -> "Waic":
        """Take in one draw's log likelihoods."""
        count = self.count + 1
        old_peak = jnp.where(self.count > 0, self.peak, values)
        gap = jnp.expm1(-jnp.abs(values - old_peak))
        rises = values > old_peak
        earlier = jnp.where(rises, self.shortfall * (1 + gap) + gap, self.shortfall)
        shortfall = earlier + (jnp.where(rises, 0, gap) - earlier) / count
        mean = self.mean + (values - self.mean) / count
        squares = self.squares + (values - self.mean) * (values - mean)
        return Waic(count, jnp.maximum(values, old_peak), shortfall, mean, squares)


def pooled_waic(chains: Sequence[Waic], weight: Float[np.ndarray, " unit"]) -> float:
    """WAIC on the deviance scale, from all chains' draws together, in float64."""
    count, peak, shortfall, mean, squares = (
        np.array([getattr(chain, name) for chain in chains], np.float64)
        for name in ("count", "peak", "shortfall", "mean", "squares")
    )
    share = count[:, None] / count.sum()
    log_mean = special.logsumexp(peak + np.log1p(shortfall), axis=0, b=share)
    between = count @ (mean - (share * mean).sum(0)) ** 2
    variance = (squares.sum(0) + between) / max(count.sum() - 1, 1)
    return float(-2 * weight @ (log_mean - variance))

"""Quantiles of an equal mixture of negative binomial or Poisson counts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

Means = Float[np.ndarray, "row draw"]
Counts = Float[np.ndarray, " row"]

LARGEST = 2.0**52  # whole number that a float holds, with room to add 1
MOST_NEWTON_STEPS = 8  # after which the bracket is halved


class CountLaw(NamedTuple):
    """The distribution of each row's count under each draw."""

    mean: Means  # of a count that is no extra zero
    size: Float[np.ndarray, "#row draw"] | None  # its variance is mean + mean^2 / size, or the mean
    log_kept: Means | None = None  # the log chance of being no extra zero, if there are any

    def take(self, index: Any) -> "CountLaw":
        """Some of the rows or of the draws."""
        size, log_kept = (
            None if a is None else np.broadcast_to(a, self.mean.shape)[index] for a in self[1:]
        )
        return CountLaw(self.mean[index], size, log_kept)


def mixture_quantile(law: CountLaw, share: float) -> Counts:
    """The least count k of each row with P(count <= k) at least `share`.

    Newton's method starts from the one distribution that has the mixture's mean and variance. Each
    step gives the distribution function at k and at k - 1, so most rows need only one.
    """
    kept = 1.0 if law.log_kept is None else np.exp(law.log_kept)
    means, of_size = kept * law.mean, 0 if law.size is None else 1 / law.size
    centre = np.maximum(means.mean(1), 1e-300)
    excess = means.var(1) + (means * law.mean * (of_size + (1 - kept))).mean(1)
    # By Cantelli's inequality, the quantile is above `low` and at most `high`.
    low = np.ceil(centre - np.sqrt((centre + excess) * (1 - share) / share) - 1).clip(-1, LARGEST)
    high = np.ceil(centre + np.sqrt((centre + excess) * share / (1 - share))).clip(0, LARGEST)
    guess, n_steps = _rough_quantile(centre, excess, share), 0
    while len(rows := np.flatnonzero(high - low > 1)):
        count = guess[rows].clip(low[rows] + 1, high[rows])
        through, chance = _cdf_and_chance(count[:, None], law.take(rows))
        high[rows] = np.where(through >= share, count - (through - chance >= share), high[rows])
        low[rows] = np.where(through - chance < share, count - (through >= share), low[rows])
        newton = np.ceil(count + (share - through) / np.maximum(chance, 1e-100))
        trusted = (newton > low[rows] - 2) & (newton <= high[rows] + 2)
        trusted &= (n_steps := n_steps + 1) < MOST_NEWTON_STEPS
        guess[rows] = np.where(trusted, newton, (low[rows] + high[rows] + 1) // 2)
    return high


def _rough_quantile(centre: Counts, excess: Counts, share: float) -> Counts:
    """That of a gamma distribution with the same first three moments as a negative binomial."""
    scale = (centre + 2 * excess) / centre / 2
    shape = ((centre + excess) / scale**2).clip(1e-9, 1e30)
    shifted = centre + scale * (special.gammaincinv(shape, share) - shape)
    return np.nan_to_num(np.ceil(shifted - 0.5))


def _cdf_and_chance(count: Float[np.ndarray, "row 1"], law: CountLaw) -> tuple[Counts, Counts]:
    """P(at most the count) and P(exactly it), averaged over the draws."""
    means, size, log_kept = law
    if size is None:
        through = special.pdtr(count, means)
        log_chance = special.xlogy(count, means) - means - special.gammaln(count + 1)
    else:
        through = special.betainc(size, count + 1, size / (size + means))
        log_chance = special.xlogy(count, means / (size + means)) - size * np.log1p(means / size)
        log_chance -= special.betaln(size, count + 1) + np.log(size + count)
    chance = np.exp(log_chance.clip(max=0))
    if log_kept is not None:
        kept, extra = np.exp(log_kept), -np.expm1(log_kept)
        through, chance = extra + kept * through, extra * (count == 0) + kept * chance
    return through.mean(1), chance.mean(1)

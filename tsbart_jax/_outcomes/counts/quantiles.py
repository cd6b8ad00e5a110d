"""Quantiles of an equal mixture of negative binomial or Poisson counts."""

import numpy as np
from jaxtyping import Float
from scipy import special

Means = Float[np.ndarray, "row draw"]
Sizes = Float[np.ndarray, " draw"] | None  # one over the dispersions; None for Poisson counts
Counts = Float[np.ndarray, " row"]

LARGEST = 2.0**52  # whole number that a float holds, with room to add 1
MOST_NEWTON_STEPS = 8  # after which the bracket is halved


def mixture_quantile(means: Means, size: Sizes, share: float) -> Counts:
    """The least count k of each row with P(count <= k) at least `share`.

    Newton's method starts from the one distribution that has the mixture's mean and variance. Each
    step gives the distribution function at k and at k - 1, so most rows need only one.
    """
    centre = np.maximum(means.mean(1), 1e-300)
    excess = means.var(1) + (0 if size is None else (means**2 / size).mean(1))
    # By Cantelli's inequality, the quantile is above `low` and at most `high`.
    low = np.ceil(centre - np.sqrt((centre + excess) * (1 - share) / share) - 1).clip(-1, LARGEST)
    high = np.ceil(centre + np.sqrt((centre + excess) * share / (1 - share))).clip(0, LARGEST)
    guess, n_steps = _rough_quantile(centre, excess, share), 0
    while len(rows := np.flatnonzero(high - low > 1)):
        count = guess[rows].clip(low[rows] + 1, high[rows])
        through, chance = _cdf_and_chance(count[:, None], means[rows], size)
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


def _cdf_and_chance(
    count: Float[np.ndarray, "row 1"], means: Means, size: Sizes
) -> tuple[Counts, Counts]:
    """P(at most the count) and P(exactly it), averaged over the draws."""
    if size is None:
        through = special.pdtr(count, means)
        log_chance = special.xlogy(count, means) - means - special.gammaln(count + 1)
    else:
        through = special.betainc(size, count + 1, size / (size + means))
        log_chance = special.xlogy(count, means / (size + means)) - size * np.log1p(means / size)
        log_chance -= special.betaln(size, count + 1) + np.log(size + count)
    return through.mean(1), np.exp(log_chance.clip(max=0)).mean(1)

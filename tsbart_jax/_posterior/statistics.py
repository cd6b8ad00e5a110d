"""Summaries of draws, and scores of predictions."""

import numpy as np
from jaxtyping import Float
from scipy import special

Rows = Float[np.ndarray, " row"]


def mean_and_band(
    draws: Float[np.ndarray, "*item draw"], level: float, median: bool = False
) -> Float[np.ndarray, "*item statistic"]:
    """The mean, the equal-tailed interval, and if asked the median. It reorders `draws`."""
    mean, last = draws.mean(-1), draws.shape[-1] - 1

    def quantile(share: float, start: int = 0, stop: int = last + 1) -> np.ndarray:
        """The draws from `start` to `stop` must be those of these ranks, in any order."""
        below, part = divmod(share * last, 1)
        above = min(int(below) + 1, last)
        if start <= above < stop:  # NumPy vectorises the selection of one rank, but not of several
            draws[..., start:stop].partition(above - start, -1)
        low = draws[..., min(start, int(below)) : int(below) + 1].max(-1)
        return low + part * (draws[..., above] - low)

    if not median:
        return np.stack([mean, quantile((1 - level) / 2), quantile((1 + level) / 2)], axis=-1)
    # Selecting the median leaves each end of the interval in a half of its own.
    middle, half = quantile(0.5), min(last // 2 + 1, last)
    upper = quantile((1 + level) / 2, start=half * ((1 + level) / 2 * last >= half))
    return np.stack([mean, quantile((1 - level) / 2, stop=half), upper, middle], axis=-1)


def mixture_quantile(
    means: Float[np.ndarray, "row draw"],
    sigma: Float[np.ndarray, "#row draw"],
    share: float,
    df: np.ndarray | None = None,
    weights: Float[np.ndarray, " draw"] | None = None,
) -> Rows:
    """A quantile of each row's mixture of normals or t's, by Newton's method in a bracket."""
    weights = np.full(means.shape[1], 1 / means.shape[1]) if weights is None else weights
    z = special.ndtri(share) if df is None else special.stdtrit(df, share)
    low, high = (means + z * sigma).min(1), (means + z * sigma).max(1)
    centre = means @ weights
    spread = np.sqrt(((means - centre[:, None]) ** 2 + sigma**2) @ weights)
    x = (centre + np.median(z) * spread).clip(low, high)
    for _ in range(100):
        scores = (x[:, None] - means) / sigma
        excess = (
            special.ndtr(scores) if df is None else special.stdtr(df, scores)
        ) @ weights - share
        density = (np.exp(log_density(scores, df)) / sigma) @ weights
        low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
        newton = x - excess / np.maximum(density, 1e-300)
        x, previous = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2), x
        if (np.abs(x - previous) <= 1e-5 * spread).all():
            break
    return x


def log_density(x: np.ndarray, df: np.ndarray | None) -> np.ndarray:
    """The log density of the standard normal, or of Student's t."""
    if df is None:
        return -(x**2 + np.log(2 * np.pi)) / 2
    return -special.betaln(0.5, df / 2) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(x**2 / df)


def log_interval(centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The log probability of an interval under the standard normal."""
    near, far = (special.log_ndtr(side * width / 2 - np.abs(centre)) for side in (1, -1))
    return near + np.log(-np.expm1(far - near))

"""Noise that persists from one value of the target to the next, as in a daily series; and jumps."""

import numpy as np
from jaxtyping import Float
from scipy import special

from tsbart_jax._components.baseline.component import sampled_part
from tsbart_jax._data.layout import Numbers
from tsbart_jax._misfits.residuals import CHANCE, Pairs, Residuals
from tsbart_jax._planning.fitted import Fitted

FEWEST_KNOTS, RUNS = 50, (1, 2, 4)  # of a series; and the knots in each run whose errors are summed
PERSISTENT = 1.25  # the variance of such a sum, over that which independent errors would give
# Of the mean curve: its turning points; the kurtosis of its slopes; one frequency's share of those.
MANY_TURNS, LOCAL, CYCLE = 16, 4.5, 0.35
ABRUPT = 7.0  # that kurtosis: about 3 if the curve follows noise, and about 9 or more for a jump
ONE_WAY = 3.0  # the steepest slope over the steepest the other way: 6 for a jump, and 1 for a spike
BESIDE = 0.03  # of the target's range
EVEN = 0.15  # the most that a series' rows stray from a uniform distribution function
SHORT_SPAN = 0.25  # of the target's range: groups within it are spells of one series
FOR_A_JUMP = "For a jump, add a column that says which side of it a row is on."
REMEDY = (
    "the rows into intervals that are several times as long as the noise persists, such as "
    "months, or add a column of those intervals and name it in groups=."
)


def persistent_noise(
    fit: Fitted, chains: list[Residuals], groups: dict[str, Numbers]
) -> str | None:
    """Noise that rows share when they are near one another in the target."""
    knots, knot = fit.job.problems[0].knots, chains[0].knot
    if len(knots) < FEWEST_KNOTS or any(_are_spells(g, knots[knot]) for g in groups.values()):
        return None
    # Only a series has neighbours in time. Houses of one size may be alike for other reasons.
    if fit.target.units.kind == "number" and not _evenly_spread(fit.target.axis.value(knots)[knot]):
        return None
    found = [Pairs.within(knot // size, chains) for size in RUNS]
    limit = -special.ndtri(CHANCE / len(RUNS))
    in_errors = any(pairs.score > limit and pairs.inflation > PERSISTENT for pairs in found)
    slopes = np.diff(sampled_part(fit, positions := np.linspace(0, 1, len(knots))))
    if in_errors and _kurtosis(slopes) > ABRUPT:  # a smooth curve ripples far around a jump
        return (
            f"{_abrupt(fit, positions[np.abs(slopes).argmax()])}, and neighbouring rows miss it in "
            f"the same direction. {FOR_A_JUMP} If there is none, the noise may persist along the "
            f"series, so combine {REMEDY}"
        )
    if in_errors:
        sign = "neighbouring rows miss the fit in the same direction"
    elif _swings_like_noise(slopes):
        sign = "the mean curve swings up and down quickly, with no rhythm"
    else:
        return None
    return (
        f"The noise seems to be correlated along {fit.target.name!r}: {sign}, as in a series whose "
        "noise persists from one day to the next. So curves follow that noise, and bands are too "
        f"narrow. Combine {REMEDY}"
    )


def large_jump(fit: Fitted, chains: list[Residuals]) -> str | None:
    """A jump in the mean that is so large that the rows beside it pass for wild values.

    One wild value can make the curve as steep, but the curve then comes straight back.
    """
    knots = fit.job.problems[0].knots
    if len(knots) < FEWEST_KNOTS:
        return None
    slopes = np.diff(sampled_part(fit, positions := np.linspace(0, 1, len(knots))))
    steepest, sizes = np.abs(slopes).argmax(), [np.abs(chain.errors.error) for chain in chains]
    place, worst = positions[steepest], knots[chains[0].knot[np.median(sizes, axis=0).argmax()]]
    one_way = slopes[steepest] ** 2 > ONE_WAY * (-slopes[steepest] * slopes).max()
    beside = abs(worst - place) < BESIDE < min(place, 1 - place)
    if not (one_way and beside and _kurtosis(slopes) > ABRUPT):
        return None
    return (
        f"{_abrupt(fit, place)}. A smooth curve cannot follow that, so it ripples, and every band "
        f"is too wide. {FOR_A_JUMP}"
    )


def _abrupt(fit: Fitted, position: float) -> str:
    (where,) = fit.target.describe(fit.target.axis.value(np.array([position])))
    return f"The mean curve changes abruptly near {fit.target.name!r} = {where}"


def _kurtosis(slopes: Float[np.ndarray, " step"]) -> float:
    return float(np.mean(slopes**4) / max(np.mean(slopes**2) ** 2, 1e-300))


def _swings_like_noise(slopes: Float[np.ndarray, " step"]) -> bool:
    """In a short series the baseline takes up the noise, which leaves nothing in the errors.

    It then turns often. Unlike a jump or a spike it does so everywhere, and unlike a cycle at no
    one frequency.
    """
    if np.count_nonzero(np.diff(np.sign(slopes))) < MANY_TURNS:
        return False
    power = np.abs(np.fft.rfft(slopes - slopes.mean())) ** 2
    strongest = np.convolve(power, np.ones(2)).max() / power.sum()
    return bool(_kurtosis(slopes) < LOCAL and strongest < CYCLE)


def _evenly_spread(values: Float[np.ndarray, " item"]) -> bool:
    shares = (np.sort(values) - values.min()) / (np.ptp(values) or 1)
    return bool(np.abs(shares - np.linspace(0, 1, len(shares))).max() < EVEN)


def _are_spells(group: Numbers, position: Float[np.ndarray, " item"]) -> bool:
    """Whether most groups cover a short stretch of the target, and so carry the noise there."""
    low, high = np.full(group.max() + 1, np.inf), np.full(group.max() + 1, -np.inf)
    np.minimum.at(low, group, position)
    np.maximum.at(high, group, position)
    return bool(np.median((high - low)[np.isfinite(low)]) < SHORT_SPAN)

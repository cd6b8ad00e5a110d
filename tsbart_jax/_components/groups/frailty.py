"""Average hazards, where the groups shift their members' probits by a normal frailty.

The frail fail first, so each period's chance is averaged over those who have survived to it. The
average is a trapezoid rule, whose error falls exponentially with the number of nodes. Their
spacing follows the narrower of the frailty's density and the probit's step.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from tsbart_jax._data.target import Points
from tsbart_jax._posterior.marginal import find, unknown_variance_along
from tsbart_jax._posterior.surface import AtPoints, Coefficients, CurveDraws, Surface

LOW, HIGH = 9.0, 7.0  # the frailty's sds that are covered: late survivors are far below its mean
SURE = 7.0  # a probit beyond this is a chance of 0 or 1
WIDEST = 2 * SURE + 8  # of the shifts that matter, if a row's probits span up to 8
STEP = 0.35  # between shifts, when the frailty is wide
NODES_AT_ONCE = 8  # draws are batched by their number of nodes, rounded up to a multiple of this


LEAST_SHARE = 1e-4  # of the frailty's largest sd, that any period is taken to have


def average_over_frailty(
    probits: CurveDraws, sd: Float[np.ndarray, " draw"], spread: Float[np.ndarray, "period draw"]
) -> CurveDraws:
    """The population's probits. A member's chance is Phi((probit + frailty) / spread)."""
    unit = spread.min(0)
    probits, sd, spread = probits / unit, np.maximum(sd / unit, 1e-12), spread / unit
    step = 1 / np.hypot(1 / STEP, 1 / (0.8 * sd))
    needed = np.minimum((LOW + HIGH) * sd, WIDEST * spread.max(0)) / step
    n_nodes = NODES_AT_ONCE * np.ceil(needed / NODES_AT_ONCE).astype(int)
    result = np.empty_like(probits)
    for n in np.unique(n_nodes):
        draws = n_nodes == n
        result[..., draws] = _average(probits[..., draws], sd[draws], spread[:, draws], n)
    return result


def _average(
    probits: CurveDraws,
    sd: Float[np.ndarray, " draw"],
    spread: Float[np.ndarray, "period draw"],
    n_nodes: int,
) -> CurveDraws:
    # Below `low` no one ever fails, and above `high` everyone does at once.
    never, surely = (-probits - SURE * spread).min(1), (-probits + SURE * spread).max(1)
    low = np.clip(never[:, None], -LOW * sd, -np.minimum(LOW * sd, SURE))
    high = np.clip(surely[:, None], np.minimum(HIGH * sd, SURE), HIGH * sd)
    step = (high - low) / n_nodes / sd  # in sds

    def beyond(edge: np.ndarray) -> np.ndarray:
        """What the rule's nodes would weigh past an edge, by Euler and Maclaurin's formula."""
        return special.ndtr(-edge) - step**2 / 24 * edge * _density(edge)

    survivors, failures = np.zeros_like(probits), np.zeros_like(probits)
    nodes = (low / sd + (k + 0.5) * step for k in range(n_nodes))
    ends = [(low / sd, beyond(-low / sd)), (high / sd, beyond(high / sd))]
    for node, mass in [*((node, step * _density(node)) for node in nodes), *ends]:
        shifted = (probits + node * sd) / spread
        smaller = special.ndtr(-np.abs(shifted))  # which keeps its digits
        fails, survives = (
            np.where(side, smaller, 1 - smaller) for side in (shifted < 0, shifted >= 0)
        )
        alive = np.maximum(mass[:, 0], 0)
        for period in range(probits.shape[1]):
            failures[:, period] += alive * fails[:, period]
            alive = alive * survives[:, period]
            survivors[:, period] += alive
    total = np.maximum(survivors + failures, 1e-290)
    size = special.ndtri(np.maximum(np.minimum(survivors, failures), 1e-300) / total)
    return np.where(failures < survivors, size, -size)


def average_rate(probits: CurveDraws, sd: CurveDraws) -> CurveDraws:
    """The mean of -log(1 - Phi(probit + frailty)), with no thinning out of the frail."""
    if not sd.any():
        return -special.log_ndtr(-probits)
    step = min(0.8, 0.8 / sd.max())
    nodes = np.arange(-HIGH, HIGH, step)
    total = sum(_density(z) * special.log_ndtr(-probits - z * sd) for z in nodes)
    return -step * np.asarray(total)


def _density(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def mean_rates(surface: Surface, position: Points) -> AtPoints:
    """Events per period, averaged over all groups alike, as if no event ended follow-up."""
    latents, variance = surface.along(position), unknown_variance_along(surface, position)
    return lambda coefficients: average_rate(latents(coefficients), np.sqrt(variance(coefficients)))


def hazards(surface: Surface, position: Points) -> AtPoints:
    """The probits of all the periods' hazards, where the random effects are a frailty.

    A hazard is averaged over the survivors, among whom frail groups thin out. That is worked out
    for the part of a curve that goes with its level. The rest is averaged within each period, as
    if it did not persist.
    """
    latents, (effects, flags) = surface.along(position), find(surface)
    if not effects:
        return latents
    variances = np.array([effect.variances(position) for effect in effects])
    of_levels = np.array([(effect.roots[0] ** 2).sum(0) for effect in effects])
    with_levels = np.array([(e.loadings(position) * e.roots[0]).sum(1) for e in effects])

    def averaged(coefficients: Coefficients) -> CurveDraws:
        probits = latents(coefficients)
        patterns, pattern = np.unique(coefficients[:, flags, 0] ** 2, axis=0, return_inverse=True)
        for number in np.flatnonzero(patterns.any(1)):
            total, level, both = (
                np.tensordot(patterns[number], a, 1) for a in (variances, of_levels, with_levels)
            )
            loading = np.maximum(both / np.sqrt(np.maximum(level, 1e-300)), 0)
            sd = np.maximum(loading.max(0), 1e-12)
            share, rows = np.maximum(loading / sd, LEAST_SHARE), pattern.ravel() == number
            spread = np.sqrt(1 + np.maximum(total - (share * sd) ** 2, 0))
            probits[rows] = average_over_frailty(probits[rows] / share, sd, spread / share)
        return probits

    return averaged

"""Random effects in predictions: a known group's curve, or else the average over groups.

Without groups, `curves` and `values` are just the surface's.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import special

from tsbart_jax._data.periods import GOLDEN
from tsbart_jax._data.schema import Design
from tsbart_jax._data.target import Points
from tsbart_jax._posterior.frailty import average_over_frailty, average_rate
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.surface import (
    AtPoints,
    AtRows,
    Coefficients,
    CurveDraws,
    Surface,
    Varying,
)

LEAST_SHARE = 1e-4  # of the frailty's largest sd, that any period is taken to have


@dataclass(frozen=True)
class GroupCurves(Varying):
    """The last coefficient has no basis function: it is 1 for a row with no known group."""

    chains: list[Float[np.ndarray, "kept group coefficient"]]  # departures from the mean
    kept: np.ndarray  # which of a chain's goes with each of its draws
    roots: Float[np.ndarray, "coefficient factor draw"]  # of a new group's covariance
    mark: str  # which has each row's group

    def fill(self, design: Design, out: Coefficients) -> None:
        """Group 0, the unknown, has zeros."""
        group = design.marks[self.mark]
        departures = np.concatenate([chain[:, group][self.kept] for chain in self.chains])
        out[:, :-1] = departures.transpose(1, 2, 0)
        out[:, -1] = (group == 0)[:, None]

    def split(self, column: int) -> tuple[Varying, None]:
        """It depends on no covariate."""
        return self, None

    def loadings(self, position: Points) -> Float[np.ndarray, "point factor draw"]:
        """A new group's curve is the sum of these, each times a standard normal."""
        return np.tensordot(self.basis(position)[:, :-1], self.roots, 1)

    def variances(self, position: Points) -> Float[np.ndarray, "point draw"]:
        """Between groups."""
        return (self.loadings(position) ** 2).sum(1)


def find(surface: Surface) -> tuple[list[GroupCurves], list[int]]:
    """Its random effects, and the place of each one's last coefficient among its own.

    The square of that is the share of the effect's variance that a row leaves to be averaged over.
    """
    ends = np.cumsum([term.rank for term in surface.varying])
    pairs = zip((term.core for term in surface.varying), ends, strict=True)
    found = {end - 1: core for core, end in pairs if isinstance(core, GroupCurves)}
    return list(found.values()), list(found)


def unknown_variance(surface: Surface, position: Points) -> AtRows | None:
    """What each row's random effects would add at its position, where its group is not known."""
    effects, flags = find(surface)

    def variance(coefficients: Coefficients, rows: slice) -> np.ndarray:
        total = np.zeros(coefficients.shape[::2])
        for effect, unknown in zip(effects, coefficients[:, flags, :1].swapaxes(0, 1), strict=True):
            total += unknown**2 * effect.variances(position[rows]) if unknown.any() else 0
        return total

    return variance if effects else None


def _unknown_variance_along(surface: Surface, position: Points) -> AtPoints:
    effects, flags = find(surface)
    variances = np.reshape(
        [effect.variances(position) for effect in effects], (-1, len(position), surface.n_draws)
    )
    return lambda coefficients: np.tensordot(coefficients[:, flags, 0] ** 2, variances, 1)


def values(surface: Surface, link: Link, position: Points) -> AtRows:
    """Each row's latent value at its position."""
    latents = surface.at(position)
    variance = unknown_variance(surface, surface.averaged_at(position))
    return (lambda *rows: link.marginal(latents(*rows), variance(*rows))) if variance else latents


def of_new_groups(surface: Surface, position: Points) -> AtRows:
    """Each row's latent value. For an unknown group, the draws take evenly spread new ones."""
    latents, variance = surface.at(position), unknown_variance(surface, position)
    normals = special.ndtri((0.5 + np.arange(surface.n_draws) * GOLDEN) % 1)
    return (
        (lambda *rows: latents(*rows) + np.sqrt(variance(*rows)) * normals) if variance else latents
    )


def curves(surface: Surface, link: Link, position: Points) -> AtPoints:
    """Latent curves at these positions."""
    latents = surface.along(position)
    if not find(surface)[0]:
        return latents
    variance = _unknown_variance_along(surface, surface.averaged_at(position))
    return lambda coefficients: link.marginal(latents(coefficients), variance(coefficients))


def mean_rates(surface: Surface, position: Points) -> AtPoints:
    """Events per period, averaged over all groups alike, as if no event ended follow-up."""
    latents, variance = surface.along(position), _unknown_variance_along(surface, position)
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

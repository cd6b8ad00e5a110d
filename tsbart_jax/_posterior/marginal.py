"""Predictions that average over random effects, in the rows where those are not known.

Without random effects, `curves` and `values` are just the surface's.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import special

from tsbart_jax._data.layout import GOLDEN
from tsbart_jax._data.target import Points
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.surface import AtPoints, AtRows, Coefficients, Surface, Varying


@dataclass(frozen=True)
class RandomCurves(Varying):
    """A term with a normal curve for each cluster of rows, such as a subject.

    Its last coefficient has no basis function: it is 1 for a row whose cluster is not known.
    """

    roots: Float[np.ndarray, "coefficient factor draw"]  # of a new cluster's covariance

    def loadings(self, position: Points) -> Float[np.ndarray, "point factor draw"]:
        """A new group's curve is the sum of these, each times a standard normal."""
        return np.tensordot(self.basis(position)[:, :-1], self.roots, 1)

    def variances(self, position: Points) -> Float[np.ndarray, "point draw"]:
        """Between groups."""
        return (self.loadings(position) ** 2).sum(1)


def find(surface: Surface) -> tuple[list[RandomCurves], list[int]]:
    """Its random effects, and the place of each one's last coefficient among its own.

    The square of that is the share of the effect's variance that a row leaves to be averaged over.
    """
    ends = np.cumsum([term.rank for term in surface.varying])
    pairs = zip((term.core for term in surface.varying), ends, strict=True)
    found = {end - 1: core for core, end in pairs if isinstance(core, RandomCurves)}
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


def unknown_variance_along(surface: Surface, position: Points) -> AtPoints:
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
    variance = unknown_variance_along(surface, surface.averaged_at(position))
    return lambda coefficients: link.marginal(latents(coefficients), variance(coefficients))

"""Random effects in predictions: a known group's curve, or else the average over groups.

Without groups, `curves` and `values` are just the surface's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsbart_jax._data.schema import Design
from tsbart_jax._data.target import Points
from tsbart_jax._posterior.frailty import average_over_frailty
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.surface import (
    AtPoints,
    AtRows,
    Coefficients,
    CurveDraws,
    Surface,
    Varying,
)


@dataclass(frozen=True)
class GroupCurves(Varying):
    """The last coefficient has no basis function: it is 1 for a row with no known group."""

    chains: list[Float[np.ndarray, "kept group coefficient"]]  # departures from the mean
    kept: np.ndarray  # which of a chain's goes with each of its draws
    scales: Float[np.ndarray, "2 draw"]

    def fill(self, design: Design, out: Coefficients) -> None:
        """Group 0, the unknown, has zeros."""
        group = design.marks["group"]
        departures = np.concatenate([chain[:, group][self.kept] for chain in self.chains])
        out[:, :-1] = departures.transpose(1, 2, 0)
        out[:, -1] = (group == 0)[:, None]

    def split(self, column: int) -> tuple[Varying, None]:
        """It depends on no covariate."""
        return self, None

    def variances(self, position: Points) -> Float[np.ndarray, "2 point draw"]:
        """Between groups, of the level and of the shape."""
        squares = self.basis(position) ** 2
        of_basis = np.stack([squares[:, 0], squares[:, 1:].sum(1)])
        return of_basis[..., None] * self.scales[:, None] ** 2


class _Found(NamedTuple):
    curves: GroupCurves
    flag: int  # the place of their last coefficient among the surface's


def _find(surface: Surface) -> _Found | None:
    ends = np.cumsum([term.rank for term in surface.varying])
    pairs = zip(surface.varying, ends, strict=True)
    return next(
        (_Found(term, end - 1) for term, end in pairs if isinstance(term, GroupCurves)), None
    )


def unknown_variance(surface: Surface, position: Points) -> AtRows | None:
    """What each row's random effect would add at its position, if its group is not known."""
    if not (found := _find(surface)):
        return None
    curves, flag = found
    return lambda coefficients, rows: (
        coefficients[:, flag] * curves.variances(position[rows]).sum(0)
    )


def values(surface: Surface, link: Link, position: Points) -> AtRows:
    """Each row's latent value at its position."""
    latents = surface.at(position)
    variance = unknown_variance(surface, surface.averaged_at(position))
    return (lambda *rows: link.marginal(latents(*rows), variance(*rows))) if variance else latents


def curves(surface: Surface, link: Link, position: Points) -> AtPoints:
    """Latent curves at these positions."""
    latents = surface.along(position)
    if not (found := _find(surface)):
        return latents
    variance = found.curves.variances(surface.averaged_at(position)).sum(0)
    return lambda coefficients: link.marginal(
        latents(coefficients), coefficients[:, found.flag, None] * variance
    )


def hazards(surface: Surface, position: Points) -> AtPoints:
    """The probits of all the periods' hazards, where the random effect is a frailty.

    A hazard is averaged over the survivors, among whom frail groups thin out. That is worked out
    for the level. The shape is averaged within each period, as if it did not persist.
    """
    latents = surface.along(position)
    if not (found := _find(surface)):
        return latents
    of_level, of_shape = found.curves.variances(position)

    def averaged(coefficients: Coefficients) -> CurveDraws:
        probits, unknown = latents(coefficients), coefficients[:, found.flag, 0] > 0
        if unknown.any():
            sds = np.sqrt(of_level[0]), np.sqrt(1 + of_shape)
            probits[unknown] = average_over_frailty(probits[unknown], *sds)
        return probits

    return averaged

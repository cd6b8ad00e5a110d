"""The groups' curves in predictions, and the average over groups for a row that has none."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from tsbart_jax._data.schema import Design
from tsbart_jax._data.target import Points
from tsbart_jax._posterior.frailty import average_over_frailty
from tsbart_jax._posterior.surface import Coefficients, CurveDraws, Surface, Varying


@dataclass(frozen=True)
class GroupCurves(Varying):
    """The last coefficient has no basis function: it is 1 for a row with no known group."""

    chains: list[Float[np.ndarray, "kept group coefficient"]]  # departures from the mean
    kept: np.ndarray  # which of a chain's goes with each of its draws
    scales: Float[np.ndarray, "2 draw"]

    def fill(self, design: Design, out: Coefficients) -> None:
        """Group 0, the unknown, has zeros."""
        group = design.marks["group"]
        out[:, :-1] = np.concatenate([own[:, group][self.kept] for own in self.chains]).transpose(
            1, 2, 0
        )
        out[:, -1] = (group == 0)[:, None]

    def split(self, column: int) -> tuple[Varying, None]:
        """It depends on no covariate."""
        return self, None

    def variances(self, position: Points) -> Float[np.ndarray, "2 point draw"]:
        """Between groups, of the level and of the shape."""
        squares = self.basis(position) ** 2
        return (
            np.stack([squares[:, 0], squares[:, 1:].sum(1)])[..., None] * self.scales[:, None] ** 2
        )


@dataclass(frozen=True)
class Between:
    """The spread between groups in one surface."""

    part: GroupCurves
    flag: int  # the place of its last coefficient

    @staticmethod
    def of(surface: Surface) -> "Between | None":
        """None if it has no groups."""
        ends = np.cumsum([part.rank for part in surface.varying])
        pairs = zip(surface.varying, ends, strict=True)
        return next(
            (Between(part, end - 1) for part, end in pairs if isinstance(part, GroupCurves)), None
        )

    def variance(
        self, coefficients: Coefficients, position: Points
    ) -> Float[np.ndarray, "row draw"]:
        """What each row's own curve would add at its position, if it is not known."""
        return coefficients[:, self.flag] * self.part.variances(position).sum(0)

    def average(
        self, latent: CurveDraws, coefficients: Coefficients, variances: np.ndarray, by_period: bool
    ) -> CurveDraws:
        """The probits of the chances averaged over groups, for the rows that have none.

        A hazard is averaged over the survivors, among whom frail groups thin out. That is worked
        out for the level. The shape is averaged within each period, as if it did not persist.
        """
        unknown = coefficients[:, self.flag, 0] > 0
        if not by_period:
            latent[unknown] /= np.sqrt(1 + variances.sum(0))
        elif unknown.any():
            # The shape widens the probit's own normal, so the level is measured against both.
            spread = np.sqrt(1 + variances[1])
            latent[unknown] = average_over_frailty(
                latent[unknown], np.sqrt(variances[0, 0]), spread
            )
        return latent

"""Credible bands: for each point of a curve, or for the whole of it."""

import enum
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from tsbart_jax._checks import check_between, check_choice
from tsbart_jax._posterior.statistics import mean_and_band

N_STATISTICS = 4  # in a summary: the mean, the band's lower and upper end, and the median


class Support(enum.Enum):
    """The values that a quantity can take."""

    REAL, POSITIVE, CHANCE = "real", "positive", "chance"

    def to_line(self, values: np.ndarray) -> np.ndarray:
        """Onto the real line, where draws are nearer to normal."""
        if self is Support.REAL:
            return values
        values = np.maximum(values, 1e-300)
        return (
            np.log(values) if self is Support.POSITIVE else special.logit(values.clip(0, 1 - 1e-16))
        )

    def from_line(self, values: np.ndarray) -> np.ndarray:
        """The inverse."""
        inverse: Any = np.exp if self is Support.POSITIVE else special.expit
        return values if self is Support.REAL else inverse(values)


@dataclass(frozen=True)
class Band:
    """What was asked for, as `level` and `band`."""

    level: float = 0.95
    kind: str = "pointwise"
    support: Support = Support.REAL

    def __post_init__(self) -> None:
        check_between("level", self.level, 0, 1)
        check_choice("band", self.kind, ["pointwise", "simultaneous"])

    def on(self, support: Support) -> "Band":
        """This band, for a quantity with the given support."""
        return replace(self, support=support)

    def summarise(
        self, draws: Float[np.ndarray, "*curve point draw"]
    ) -> Float[np.ndarray, "*curve point statistic"]:
        """The mean, the lower and the upper end, and the median. It may reorder `draws`."""
        if self.kind == "pointwise":
            return mean_and_band(draws, self.level, median=True)
        summary = mean_and_band(draws.copy(), self.level, median=True)
        on_line = self.support.to_line(draws), self.support.to_line(summary[..., 1:3])
        ends = self.support.from_line(_widened(*on_line, self.level))
        lower, upper = ends.clip(draws.min(-1), draws.max(-1))  # no further than the draws go
        summary[..., 1] = np.minimum(summary[..., 1], lower)
        summary[..., 2] = np.maximum(summary[..., 2], upper)
        return summary


def _widened(
    draws: Float[np.ndarray, "*curve point draw"],
    pointwise: Float[np.ndarray, "*curve point 2"],
    level: float,
) -> Float[np.ndarray, "2 *curve point"]:
    """The pointwise band, stretched about the median until `level` of the curves lie inside it.

    It is the sup-t band (Montiel Olea and Plagborg-Moller, 2019), with a width for each side so
    that it follows skew.
    """
    median = np.median(draws, -1, keepdims=True)
    below, above = median - pointwise[..., :1], pointwise[..., 1:] - median
    width = np.where(draws < median, below, above)
    distance = np.divide(np.abs(draws - median), width, out=np.zeros_like(draws), where=width > 0)
    furthest = distance.max(-2, keepdims=True)
    factor = np.quantile(furthest, level, -1, keepdims=True, method="higher") * (1 + 1e-9)
    # Where nearly all the draws are one value, there is no width to stretch.
    lower = np.where(below > 0, median - factor * below, -np.inf)[..., 0]
    upper = np.where(above > 0, median + factor * above, np.inf)[..., 0]
    return np.clip([lower, upper], draws.min(-1) - 1, draws.max(-1) + 1)  # lest an exp overflow

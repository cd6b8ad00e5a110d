"""The target on a unit scale, along which curves are evenly smooth."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._stored import stored

Points = Float[np.ndarray, " point"]


@stored("axis", "low high period warp nodes levels")
@dataclass(frozen=True)
class Axis:
    """Maps the training range of the target, or one period, onto 0 to 1.

    A warp is a fine table: straight lines from the `nodes` to their `levels`.
    """

    low: float
    high: float
    period: float | None = None
    warp: str = "none"
    nodes: Float[np.ndarray, " node"] = field(default_factory=lambda: np.empty(0))
    levels: Float[np.ndarray, " node"] = field(default_factory=lambda: np.empty(0))

    @property
    def width(self) -> float:
        """One unit, in the target's own units."""
        return self.period or self.high - self.low

    def crossings(self, kappa: float) -> float:
        """Expected crossings per unit."""
        return kappa * self.width / (self.high - self.low)

    def position(self, t: Points) -> Points:
        """Rounded to float32, which wipes out the last-digit traces of the target's units."""
        position = (t - self.low) / self.width
        if self.period:
            return (position.round(9) % 1).astype(np.float32).astype(np.float64) % 1
        if len(self.nodes):  # beyond the range, the end lines go on
            slopes = np.diff(self.levels) / np.diff(self.nodes)
            below, above = np.minimum(t - self.low, 0), np.maximum(t - self.high, 0)
            position = (
                np.interp(t, self.nodes, self.levels) + slopes[0] * below + slopes[-1] * above
            )
        return position.astype(np.float32).astype(np.float64)

    def value(self, position: Points) -> Points:
        """The inverse of `position`, within the range or the first period."""
        if len(self.nodes):
            return np.interp(position, self.levels, self.nodes)
        return self.low + position * self.width

    def check_stored(self) -> None:
        """The map is increasing."""
        invariants.ascending(range=[self.low, self.high], nodes=self.nodes)
        invariants.ascending(levels=self.levels, ties=True)
        invariants.shaped(self.nodes.shape, levels=self.levels)
        invariants.positive(period=self.period)

"""The axes that a target could have, and its far values."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import interpolate

from tsbart_jax._model.axis import Axis

Values = Float[np.ndarray, " value"]

N_NODES, N_SEGMENTS = 257, 8
FAR_SHARE, FEWEST = 0.02, 10  # far values hold at most this share of the weight, or are one row
ROOM = 0.1  # of the axis, for the far values at either end


def bulk(values: Values, mass: Values, gap: float) -> slice:
    """The sorted values without those few beyond a gap of so many times the others' range."""
    total, below = mass.sum(), np.cumsum(mass)
    few = max(FAR_SHARE * total, min(mass[0], mass[-1]) * (total >= FEWEST * mass.min()))
    few = min(few, total / FEWEST) * (1 + 1e-9)
    first, last = np.searchsorted(below, few, "right"), np.searchsorted(below, total - few)
    if last - first < 1 or len(values) < 4:
        return slice(0, len(values))
    steps = np.diff(values)
    high = np.flatnonzero(steps[last:] > gap * (values[last:-1] - values[first]))
    stop = last + high[0] + 1 if len(high) else len(values)
    low = np.flatnonzero(steps[:first] > gap * (values[stop - 1] - values[1 : first + 1]))
    return slice(low[-1] + 1 if len(low) else 0, stop)


class Distribution(NamedTuple):
    """The target's distinct values in order, with their weights."""

    values: Values
    mass: Values
    positive: bool  # it counts from a true zero, so that it has a logarithm

    def scale(self, warp: str) -> Values:
        """The values on the scale of a warp. For ranks, on whichever of the two is more even."""
        if warp == "none" or not self.positive:
            return self.values
        logs = np.log(self.values + self._shift)
        if warp == "log":
            return logs
        ranks = self._ranks(slice(None))
        linear, logged = (
            np.corrcoef(scaled[kept := bulk(scaled, self.mass, 1)], ranks[kept])[0, 1]
            for scaled in (self.values, logs)
        )
        return logs if logged > linear + 1e-9 else self.values

    def axis(self, warp: str) -> Axis:
        """With any far values drawn in."""
        values, scale = self.values, self.scale(warp)
        kept = bulk(scale, self.mass, 1)
        inner, levels = scale[kept], np.linspace(0, 1, N_NODES if warp != "none" else 2)
        nodes = inner[0] + levels * (inner[-1] - inner[0])
        if warp == "rank":
            ranks = self._ranks(kept)
            chosen = np.unique(np.searchsorted(ranks, np.linspace(0, 1, N_SEGMENTS + 1) - 1e-9))
            nodes = interpolate.PchipInterpolator(ranks[chosen], inner[chosen])(levels)
        nodes = nodes if scale is values else np.exp(nodes) - self._shift
        nodes[[0, -1]] = values[kept][[0, -1]]
        below, above = kept.start > 0, kept.stop < len(values)
        if warp == "none" and not below and not above:
            return Axis(float(values[0]), float(values[-1]))
        levels = ROOM * below + levels * (1 - ROOM * (int(below) + int(above)))
        nodes, first = np.unique(np.r_[nodes, values[[0, -1]]].clip(*values[[0, -1]]), True)
        return Axis(
            float(values[0]), float(values[-1]), None, warp, nodes, np.r_[levels, 0, 1][first]
        )

    @property
    def _shift(self) -> float:
        """Zeros are set just below the bulk of the other values."""
        if self.values[0] > 0:
            return 0.0
        below = np.cumsum(self.mass[1:])
        return float(self.values[1:][np.searchsorted(below, 0.02 * below[-1])])

    def _ranks(self, kept: slice) -> Values:
        """From 0 to 1. A value that many rows share takes no more than a segment."""
        mass = np.minimum(self.mass[kept], self.mass[kept].sum() / N_SEGMENTS)
        middle = np.cumsum(mass) - mass / 2
        return (middle - middle[0]) / (middle[-1] - middle[0])

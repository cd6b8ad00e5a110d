"""The target: its range, its default grid, and the knots that the sampler sees."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import as_text, warn
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column, Units
from tsbart_jax._data.features import Weights, distribution
from tsbart_jax._model.axis import Axis
from tsbart_jax._stored import stored

Points = Float[np.ndarray, " point"]

FEW_OUTSIDE, NEAR = 0.03, 0.1  # a share of the values; and of the axis
FEW_VALUES = 50  # a default grid is the target's own values up to this many, else this many even


@stored("target", "name units axis grid")
@dataclass(frozen=True)
class Target:
    """The covariate that curves run along."""

    name: Any
    units: Units
    axis: Axis
    grid: Points  # the default for curves; for survival, the periods' end points

    def describe(self, values: Points) -> list[str]:
        """For messages, without the traces of float32 that a trip along the axis leaves."""
        near = self.grid[np.abs(self.grid - values[:, None]).argmin(1)]
        values = np.where(np.abs(near - values) < 1e-6 * self.axis.width, near, values)
        return list(map(as_text, self.units.present(values)))

    def describe_range(self, ends: Points) -> str:
        """One value, or from one to another."""
        low, high = self.describe(ends)
        return low if low == high else f"from {low} to {high}"

    def position(self, t: Points) -> Points:
        """Unit positions, with a warning for those beyond the training range."""
        position = self.axis.position(t)
        if not (outside := (position < -1e-6) | (position > 1 + 1e-6)).any():
            return position
        # Among many new rows, a few are bound to fall just outside, where the curves still hold.
        by_chance = outside.mean() <= FEW_OUTSIDE and (np.abs(position - 0.5) < 0.5 + NEAR).all()
        if not by_chance:
            low, high = self.units.present(np.array([self.axis.low, self.axis.high]))
            warn(
                f"{outside.sum():,} values of the target {self.name!r} are outside the training "
                f"range, {low} to {high}. Curves there are guesses, and their "
                "intervals may be too narrow. Stay in the range, or fit to data that cover them."
            )
        return position

    def check_stored(self) -> None:
        """The grid is in order."""
        invariants.ascending(grid=self.grid, ties=True)


def learn_target(column: Column, values: Points, period: float | None) -> Target:
    """The range and the default grid of a target column, from its distinct values."""
    if len(values) < 2:
        raise ValueError(
            f"The target {column.name!r} is constant ({column.units.restore(values)[0]}), as with "
            "1 sample, so there is nothing to be smooth in. Choose a column that varies."
        )
    axis = Axis(float(values[0]), float(values[-1]), period)
    if len(values) > FEW_VALUES:
        values = column.units.round_up(np.linspace(axis.low, axis.high, FEW_VALUES))
    return Target(column.name, column.units, axis, values)


def learn_knots(
    position: Float[np.ndarray, " row"], weight: Weights, most: int
) -> tuple[Float[np.ndarray, " knot"], np.ndarray]:
    """The positions that the sampler sees, and each row's: its own, or its narrow bin's mean."""
    distinct = distribution(position, weight)[0]
    if len(distinct) <= most:
        return distinct, np.searchsorted(distinct, position)
    bins = np.minimum(position * most, most - 1).astype(np.int64)
    mass, total = hosts.total([np.bincount(bins, w, most) for w in (weight, weight * position)])
    return total[mass > 0] / mass[mass > 0], (np.cumsum(mass > 0) - 1)[bins]

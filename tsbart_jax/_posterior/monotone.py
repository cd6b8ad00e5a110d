"""Each draw's curve, projected onto monotone functions of the target."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from tsbart_jax._data.roles import Design
from tsbart_jax._data.target import Points
from tsbart_jax._posterior.surface import AtPoints, AtRows, Coefficients, CurveDraws, Surface

GRID = np.linspace(0, 1, 101)


@dataclass(frozen=True)
class MonotoneSurface(Surface):
    """Least squares on a fixed grid, straight between its points and level beyond its ends."""

    increasing: bool = True

    def along(self, position: Points) -> AtPoints:
        """A function from coefficients to projected curves at these positions."""
        project, (left, share) = self._projector(), _locate(position)

        def curves(coefficients: Coefficients) -> CurveDraws:
            rows = [_between(project(row), left, share) for row in coefficients]
            return np.stack(rows).swapaxes(1, 2).copy()

        return curves

    def at(self, position: Points) -> AtRows:
        """A function from some rows' coefficients to their values, each at its own position."""
        project, (left, share) = self._projector(), _locate(position)

        def values(coefficients: Coefficients, rows: slice) -> np.ndarray:
            each = zip(coefficients, left[rows], share[rows], strict=True)
            return np.stack([_between(project(row), *where) for row, *where in each])

        return values

    def averaged_at(self, position: Points) -> Points:
        """A monotone curve stays so only if it is averaged alike all along."""
        return np.full_like(position, 0.5)

    def mean(self, design: Design, position: Points) -> Points:
        """The mean of the projected draws, which is not the projection of the mean."""
        value_of = self.at(position)
        return self.collect(design, lambda *piece: value_of(*piece).mean(-1), ())

    def _projector(self) -> Callable[[np.ndarray], np.ndarray]:
        phi, alpha, sign = self.phi(GRID), self.alpha(GRID).T, 1 if self.increasing else -1

        def project(coefficients: np.ndarray) -> np.ndarray:
            # Lifting each draw clear of the last lets one call to SciPy project them all.
            curves = sign * (coefficients.T @ phi.T + alpha)
            lift = 2 * np.ptp(curves) * np.arange(len(curves))[:, None]
            stacked = optimize.isotonic_regression((curves + lift).ravel()).x
            return sign * (stacked.reshape(curves.shape) - lift)

        return project


def _locate(position: Points) -> tuple[np.ndarray, Points]:
    steps = position.clip(0, 1) * (len(GRID) - 1)
    left = np.minimum(steps.astype(np.int64), len(GRID) - 2)
    return left, steps - left


def _between(curves: np.ndarray, left: np.ndarray, share: np.ndarray) -> np.ndarray:
    return curves[:, left] + share * (curves[:, left + 1] - curves[:, left])

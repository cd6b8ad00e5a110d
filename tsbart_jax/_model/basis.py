"""The target on a unit scale, and the low-rank basis of the leaf curves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import interpolate, linalg

from tsbart_jax._stored import stored
from tsbart_jax.kernels import Kernel

DROPPED_TRACE = 1e-4
MAX_KAPPA = 100.0
REACH, TABLE_SIZE = 4.0, 8193  # the kernel is tabulated to this many ranges, and is 0 beyond
POINTS_AT_ONCE = 2048


@stored("axis", "low high period")
@dataclass(frozen=True)
class Axis:
    """Maps the training range of the target, or one period, onto 0 to 1."""

    low: float
    high: float
    period: float | None = None

    @property
    def width(self) -> float:
        """One unit, in the target's own units."""
        return self.period or self.high - self.low

    def crossings(self, kappa: float) -> float:
        """Expected crossings per unit."""
        return kappa * self.width / (self.high - self.low)

    def position(self, t: Float[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
        """Rounded to float32, which wipes out the last-digit traces of the target's units."""
        position = (t - self.low) / self.width
        if self.period:
            return (position.round(9) % 1).astype(np.float32).astype(np.float64) % 1
        return position.astype(np.float32).astype(np.float64)


@stored("basis", "table projection n_sampled")
@dataclass(frozen=True)
class Basis:
    """Phi, with Phi Phi' close to the kernel, at any position by the Nystrom extension.

    The kernel is kept as a table, so that a fitted model does not need the object it came from.
    Only the first `n_sampled` columns are non-zero at the training positions: the data say nothing
    of the other coefficients, which are drawn from their prior.
    """

    table: Float[np.ndarray, " distance"]
    projection: Float[np.ndarray, "anchor rank"]
    n_sampled: int

    @property
    def rank(self) -> int:
        """The number of coefficients in a leaf."""
        return self.projection.shape[1]

    @cached_property
    def _correlation(self) -> interpolate.CubicSpline:
        return interpolate.CubicSpline(np.linspace(0, REACH, len(self.table)), self.table)

    def __call__(self, position: Float[np.ndarray, " point"]) -> Float[np.ndarray, "point rank"]:
        """Phi at these positions."""
        distinct, inverse = np.unique(position, return_inverse=True)
        anchors = np.linspace(0, 1, len(self.projection))
        values = np.empty((len(distinct), self.rank))
        for start in range(0, len(distinct), POINTS_AT_ONCE):
            points = slice(start, start + POINTS_AT_ONCE)
            distance = np.abs(distinct[points, None] - anchors)
            correlation = np.where(distance <= REACH, self._correlation(distance), 0)
            values[points] = correlation @ self.projection
        return values[inverse]


def make_basis(
    kernel: Kernel, kappa: float, axis: Axis, knots: Float[np.ndarray, " knot"]
) -> Basis:
    """Factor the kernel on an even grid, so that the basis is as good between knots as at them."""
    crossings = axis.crossings(kappa)
    if crossings > MAX_KAPPA:
        raise ValueError(
            f"kappa={kappa:g} needs about {4 * crossings:,.0f} coefficients per leaf, and "
            f"{(4 * crossings) ** 2 * 4 / 2**20:,.0f} MiB of memory for each leaf's precision. "
            f"Lower kappa to at most {kappa * MAX_KAPPA / crossings:g}."
        )
    length_scale = kernel.length_scale(kappa, axis.high - axis.low)

    def correlation(distance: Float[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
        values = np.asarray(kernel.correlation(distance * axis.width, length_scale), float)
        if (
            values.shape != distance.shape
            or not np.isfinite(values).all()
            or abs(values[0] - 1) > 1e-6
        ):
            raise ValueError(
                f"kernel {type(kernel).__name__} must return one finite correlation per distance, "
                "and 1 at distance 0. Mend its correlation method."
            )
        return values

    n_anchors = max(257, 16 * math.ceil(crossings) + 1)
    values, vectors = linalg.eigh(linalg.toeplitz(correlation(np.linspace(0, 1, n_anchors))))
    if values[0] < -1e-8 * n_anchors:
        raise ValueError(
            f"kernel {type(kernel).__name__} is not positive semi-definite: its correlation matrix "
            f"has the eigenvalue {values[0]:.3g}, so no Gaussian process has it. Use a valid "
            "kernel."
        )
    rank = int((np.cumsum(values) > DROPPED_TRACE * values.sum()).sum())
    values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
    signs = np.where(
        np.exp(-np.linspace(0, 9, n_anchors)) @ vectors < 0, -1, 1
    )  # LAPACK's are free
    table = correlation(np.linspace(0, REACH, TABLE_SIZE))
    basis = Basis(table, vectors * signs / np.sqrt(values), min(rank, len(knots)))
    if len(knots) >= rank:
        return basis
    return replace(basis, projection=basis.projection @ linalg.qr(basis(knots).T)[0])

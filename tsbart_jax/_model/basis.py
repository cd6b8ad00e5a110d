"""The low-rank basis of the leaf curves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import interpolate, linalg

from tsbart_jax import _invariants as invariants
from tsbart_jax._model.axis import Axis
from tsbart_jax._stored import stored
from tsbart_jax.kernels import Kernel

DROPPED_TRACE = 1e-4
MAX_KAPPA = 100.0
REACH, TABLE_SIZE = 4.0, 8193  # the kernel is tabulated to this many ranges, and is 0 beyond
POINTS_AT_ONCE = 2048


@stored("basis", "table projection n_sampled centre")
@dataclass(frozen=True)
class Basis:
    """Phi, with Phi Phi' close to the kernel, at any position by the Nystrom extension.

    The kernel is kept as a table, so that a fitted model does not need the object it came from.
    Only the first `n_sampled` columns are non-zero at the training positions: the data say nothing
    of the other coefficients, which are drawn from their prior.

    With a `centre`, which is taken off Phi, the first column is a constant, the *level*. The others
    have no mean over the range, and make the *shape*.
    """

    table: Float[np.ndarray, " distance"]
    projection: Float[np.ndarray, "anchor rank"]
    n_sampled: int
    centre: Float[np.ndarray, " rank"] | None = None

    @property
    def level_share(self) -> float | None:
        """Of the kernel's variance, if the level stands apart."""
        return None if self.centre is None else float(self.centre[0] ** 2)

    @property
    def seen(self) -> "Basis":
        """Only the sampled columns."""
        centre = None if self.centre is None else self.centre[: self.n_sampled]
        return replace(self, projection=self.projection[:, : self.n_sampled], centre=centre)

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
        return (values if self.centre is None else values - self.centre)[inverse]

    def check_stored(self) -> None:
        """The table is one of correlations, and the other arrays have one rank."""
        invariants.finite(table=self.table, projection=self.projection, centre=self.centre)
        if self.projection.any():  # a constant basis needs no kernel
            invariants.shaped((TABLE_SIZE,), table=self.table)
            invariants.require(len(self.projection) % 16 == 1, "the basis lacks some anchors")
        invariants.require(abs(self.table[0] - 1) < 1e-5, "the kernel is not 1 at distance 0")
        invariants.shaped((self.rank,), centre=self.centre)
        invariants.require(0 < self.n_sampled <= self.rank, "n_sampled is out of range")


def make_basis(
    kernel: Kernel,
    kappa: float,
    axis: Axis,
    knots: Float[np.ndarray, " knot"],
    level: bool = False,
    most: int | None = None,
) -> Basis:
    """Factor the kernel on an even grid, so that the basis is as good between knots as at them.

    With `most`, the shape has no more coefficients than that, and they run from smooth to rough.
    """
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
    matrix = linalg.toeplitz(correlation(np.linspace(0, 1, n_anchors)))
    means = matrix.mean(0)
    values, vectors = linalg.eigh(
        matrix - means - means[:, None] + means.mean() if level else matrix
    )
    if values[0] < -1e-8 * n_anchors:
        raise ValueError(
            f"kernel {type(kernel).__name__} is not positive semi-definite: its correlation matrix "
            f"has the eigenvalue {values[0]:.3g}, so no Gaussian process has it. Use a valid "
            "kernel."
        )
    rank = int((np.cumsum(values) > DROPPED_TRACE * n_anchors).sum())
    rank = min(rank, most or rank)
    if not rank:  # so small a kappa leaves no shape
        return make_basis(kernel, kappa, axis, knots)
    values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
    # LAPACK may give an eigenvector either sign, so each is made to start upwards.
    signs = np.where(np.exp(-np.linspace(0, 9, n_anchors)) @ vectors < 0, -1, 1)
    table = correlation(np.linspace(0, REACH, TABLE_SIZE))
    projection, n_sampled = vectors * signs / np.sqrt(values), min(rank, len(knots))
    if len(knots) < rank:
        whole = Basis(table, projection, rank, means @ projection if level else None)
        seen = whole(knots).T
        projection = projection @ (linalg.svd(seen)[0] if most else linalg.qr(seen)[0])
    if not level:
        return Basis(table, projection, n_sampled)
    centre = np.r_[-np.sqrt(max(means.mean(), DROPPED_TRACE)), means @ projection]
    return Basis(table, np.pad(projection, ((0, 0), (1, 0))), n_sampled + 1, centre)

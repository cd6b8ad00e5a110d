"""The average effect of several arms or of a dose: curves in the target, drawn together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import linalg

from tsbart_jax import _invariants as invariants
from tsbart_jax._components.baseline.sampler import CurveSampler
from tsbart_jax._components.baseline.term import CurveTerm
from tsbart_jax._components.treatment.exposure import Exposure
from tsbart_jax._components.treatment.sampler import BEND_SD, JointCurveSampler
from tsbart_jax._components.treatment.term import PartOfEffect
from tsbart_jax._data.roles import Design
from tsbart_jax._data.target import Points
from tsbart_jax._model.basis import Basis
from tsbart_jax._model.draws import Arrays
from tsbart_jax._planning.term import Term, joined
from tsbart_jax._posterior.surface import Coefficients
from tsbart_jax._running.job import Site
from tsbart_jax._stored import stored

N_SHAPES, SHAPE_SIZE = 3, 0.5  # a bend also multiplies so many of a leaf's shapes, times this


@stored("joint curve term", "exposure lines bends curve leaves")
@dataclass(frozen=True)
class JointCurveTerm(Term):
    """`lines` and `bends` are sums of the exposure's multipliers, and each multiplies a curve.

    The lines' curves have the prior of `curve`, with one length scale and one amplitude for them
    all. The bends' curves have a few functions each, and one variance for all their coefficients.
    """

    exposure: Exposure
    lines: Float[np.ndarray, "line function"]
    bends: Float[np.ndarray, "bend function"]
    curve: CurveTerm
    leaves: Basis

    def shapes(self, position: Points) -> Float[np.ndarray, "point shape"]:
        """The functions of the target that each bend multiplies."""
        shapes = self.leaves(position)[:, 1 : 1 + N_SHAPES]
        return np.c_[np.ones(len(position)), SHAPE_SIZE * shapes][:, : self.n_shapes]

    @property
    def n_shapes(self) -> int:
        """The number of those. Without bends there are none."""
        return min(self.leaves.rank, 1 + N_SHAPES) if len(self.bends) else 0

    @property
    def rank(self) -> int:
        """The number of coefficients."""
        return len(self.lines) * self.curve.basis.rank + len(self.bends) * self.n_shapes

    def sampler(self, site: Site) -> JointCurveSampler:
        """Each line's curve has the coordinates that a single curve would."""
        one, shard = self.curve.sampler(site), site.shard
        assert isinstance(one, CurveSampler)
        multipliers = self.exposure.multipliers(Design(shard.bins, shard.marks))
        of_bends = np.eye(len(self.bends) * self.n_shapes)
        rotation = linalg.block_diag(*[one.rotation] * len(self.lines), of_bends)
        free = np.r_[one.start["free"], [np.log(BEND_SD)] * bool(len(self.bends))]
        start = {"coefficients": np.zeros(self.rank, np.float32), "free": np.float32(free)}
        shared: dict[str, Any] = vars(one) | {"rotation": np.float32(rotation), "start": start}
        return JointCurveSampler(
            **shared,
            lines=np.tensordot(self.lines, multipliers, 1).astype(np.float32),
            bends=np.tensordot(self.bends, multipliers, 1).astype(np.float32),
            shapes=site.along(self.shapes(site.knots)),
        )

    def predictor(self, chains: list[Arrays], n_draws: int) -> "CurveSum":
        """Each row's coefficients are the curves', weighted by its lines and its bends."""
        draws, n_waves = joined(chains, "coefficients"), self.curve.basis.rank
        of_lines, of_bends = np.split(draws, [len(self.lines) * n_waves])
        return CurveSum(
            lambda position: np.c_[self.curve.basis(position), self.shapes(position)],
            n_waves + self.n_shapes,
            self,
            of_lines.reshape(len(self.lines), n_waves, draws.shape[1]),
            of_bends.reshape(len(self.bends), self.n_shapes, draws.shape[1]),
        )

    def from_prior(self, rng: np.random.Generator, n_draws: int) -> Arrays:
        """They stay at zero, as the one curve of two arms does."""
        return {"coefficients": np.zeros((n_draws, self.rank))}

    def check_stored(self) -> None:
        """There is a line, and the lines and bends are sums of the same multipliers."""
        invariants.finite(lines=self.lines, bends=self.bends)
        agree = len(self.lines) and self.lines.shape[1:] == self.bends.shape[1:]
        invariants.require(agree, "the effect's curves do not fit the treatment")

    def check_draws(self, kept: Arrays, n_draws: int) -> None:
        """Each draw has all the curves' coefficients."""
        invariants.shaped((n_draws, self.rank), coefficients=kept["coefficients"])

    def lane_needs(self, site: Site) -> dict[str, float]:
        """The multipliers, and their products with the residual or the weights."""
        n_multipliers = len(self.lines) + len(self.bends)
        return {"the number of distinct rows": 8.0 * n_multipliers * site.shard.n_cells}


@dataclass(frozen=True)
class CurveSum(PartOfEffect):
    """The draws of a `JointCurveTerm`."""

    term: JointCurveTerm
    of_lines: Float[np.ndarray, "line wave draw"]
    of_bends: Float[np.ndarray, "bend shape draw"]

    def factors(self, design: Design) -> Float[np.ndarray, "row factor"]:
        """Each row's lines, and then its bends."""
        term = self.term
        return (np.r_[term.lines, term.bends] @ term.exposure.multipliers(design)).T

    def apply(self, factors: Float[np.ndarray, "row factor"], out: Coefficients) -> None:
        """All is worked out from the factors."""
        n_lines, n_waves = self.of_lines.shape[:2]
        out[:, :n_waves] = np.tensordot(factors[:, :n_lines], self.of_lines, 1)
        out[:, n_waves:] = np.tensordot(factors[:, n_lines:], self.of_bends, 1)

    def mean(self, design: Design, n_draws: int) -> Float[np.ndarray, "row rank"]:
        """The draws are averaged first."""
        lines, bends = np.split(self.factors(design), [len(self.of_lines)], 1)
        return np.c_[lines @ self.of_lines.mean(2), bends @ self.of_bends.mean(2)]

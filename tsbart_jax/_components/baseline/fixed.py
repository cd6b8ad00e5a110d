"""A baseline that is not sampled: the paper's means, or an offset such as the periods' widths."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._model.axis import Points
from tsbart_jax._model.draws import Arrays
from tsbart_jax._planning.term import Term
from tsbart_jax._posterior.surface import Common
from tsbart_jax._running.job import Site
from tsbart_jax._stored import stored
from tsbart_jax.kernels import Periodic, SquaredExponential


@stored("fixed curve", "knots values constant length_scale periodic")
@dataclass(frozen=True)
class Baseline:
    """Straight lines between the knots. Release 0.1 also made a constant plus kernels on them."""

    knots: Float[np.ndarray, " knot"]
    values: Float[np.ndarray, " knot"]
    constant: float = 0.0
    length_scale: float | None = None
    periodic: bool = False

    def __call__(self, position: Points) -> Points:
        """On the standardised or the probit scale."""
        if self.length_scale is None:
            return np.interp(position, self.knots, self.values, period=1 if self.periodic else None)
        kernel = Periodic(1.0) if self.periodic else SquaredExponential()
        distance = np.abs(position[:, None] - self.knots)
        return self.constant + kernel.correlation(distance, self.length_scale) @ self.values

    def check_stored(self) -> None:
        """It has a finite value at each knot."""
        invariants.ascending(knots=self.knots, ties=True)
        invariants.finite(values=self.values, constant=self.constant)
        invariants.shaped(self.knots.shape, values=self.values)
        invariants.positive(length_scale=self.length_scale)


@stored("fixed term", "curve")
@dataclass(frozen=True)
class FixedTerm(Term):
    """The likelihood's arrays already allow for it."""

    curve: Baseline

    def sampler(self, site: Site) -> None:
        """It has no part in the sweep."""

    def predictor(self, chains: list[Arrays], n_draws: int) -> Common:
        """One curve, which is the same under every draw."""
        return Common(lambda position: self.curve(position)[:, None], np.ones((1, 1)))

"""A sampled curve, such as the baseline."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy import linalg

from tsbart_jax import _invariants as invariants
from tsbart_jax._components.baseline.sampler import CurveSampler
from tsbart_jax._mcmc.sampler import Sampler
from tsbart_jax._model import cosines
from tsbart_jax._model.draws import Arrays
from tsbart_jax._planning.term import Term, joined
from tsbart_jax._posterior.surface import Common, Varying
from tsbart_jax._running.job import Site
from tsbart_jax._stored import stored


@stored(
    "curve term", "waves free start precision median constant", waves="basis", free="log_settings"
)
@dataclass(frozen=True)
class CurveTerm(Term):
    """`log_settings`, `start` and `precision` steer the sampler, and are no part of the model."""

    basis: cosines.CosineBasis
    log_settings: Float[np.ndarray, "2"]  # the logs of the length scale and the amplitude
    start: Float[np.ndarray, " rank"]
    precision: Float[np.ndarray, " knot"]  # roughly the data's
    median: float = 1.0
    constant: float = cosines.CONSTANT_VARIANCE

    def sampler(self, site: Site) -> Sampler:
        """In coordinates that whiten the posterior at the start."""
        basis, frequencies = self.basis(site.knots), self.basis.frequencies
        root = np.exp(cosines.log_variances(np, frequencies, self.log_settings, self.constant) / 2)
        precision = self.precision if len(self.precision) == len(basis) else np.ones(len(basis))
        stacked = np.r_[np.sqrt(precision)[:, None] * basis * root, np.eye(len(root))]
        upper = np.linalg.qr(stacked, "r")
        rotation = root[:, None] * linalg.solve_triangular(upper, np.diag(np.sign(np.diag(upper))))
        start = {"coefficients": np.float32(self.start), "free": np.float32(self.log_settings)}
        return CurveSampler(
            strips=site.strips,
            basis=site.along(basis),
            rotated=site.along(basis @ rotation),
            rotation=rotation.astype(np.float32),
            frequencies=frequencies.astype(np.float32),
            median=np.float32(self.median),
            constant=np.float32(self.constant),
            start=start,
            engine=site.engine,
        )

    def predictor(self, chains: list[Arrays], n_draws: int) -> Common | Varying:
        """A curve for each draw, which all the rows share."""
        return Common(self.basis, joined(chains, "coefficients"))

    def from_prior(self, rng: np.random.Generator, n_draws: int) -> Arrays:
        """It stays at its start, about which the other terms' draws then show."""
        return {"coefficients": np.tile(self.start, (n_draws, 1))}

    def without_data(self) -> "CurveTerm":
        """Without the weight of the rows at each value of the target."""
        return replace(self, precision=np.ones(1))

    def check_stored(self) -> None:
        """Its start is a curve of its basis."""
        invariants.finite(start=self.start, free=self.log_settings)
        invariants.shaped((self.basis.rank,), start=self.start)
        invariants.positive(median=self.median, constant=self.constant)

    def check_draws(self, kept: Arrays, n_draws: int) -> None:
        """Each draw has a coefficient for each function of the basis."""
        invariants.shaped((n_draws, self.basis.rank), coefficients=kept["coefficients"])

"""The logarithm of the noise's standard deviation, as a smooth curve in the target."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._model.axis import Points
from tsbart_jax._model.cosines import CosineBasis, log_variances
from tsbart_jax._stored import stored

N_COSINES, LENGTH, RANK = 24, 0.25, 12


@stored("noise basis", "waves rotation centre", waves="cosines")
@dataclass(frozen=True)
class NoiseBasis:
    """Over the training rows its columns are orthogonal, and have no mean."""

    cosines: CosineBasis
    rotation: Float[np.ndarray, "cosine rank"]
    centre: Float[np.ndarray, " rank"]

    def __call__(self, position: Points) -> Float[np.ndarray, "point rank"]:
        """Its coefficients are independent, with one scale."""
        return self.cosines(position) @ self.rotation - self.centre

    def check_stored(self) -> None:
        """The rotation has a row for each cosine."""
        invariants.finite(rotation=self.rotation, centre=self.centre)
        invariants.shaped((self.cosines.rank, len(self.centre)), rotation=self.rotation)


def noise_basis(knots: Points, weight: Points, periodic: bool) -> NoiseBasis:
    """The directions of a Gaussian process that these rows see most of."""
    cosines, share = CosineBasis(N_COSINES + periodic, periodic), weight / weight.sum()
    root = np.exp(log_variances(np, cosines.frequencies, np.log([LENGTH, 1])) / 2)
    basis = cosines(knots) * root
    centred = basis - share @ basis
    largest_first = np.linalg.eigh(centred.T @ (share[:, None] * centred))[1][:, ::-1]
    vectors = largest_first[:, : min(RANK, len(knots) - 1)]
    vectors = vectors * np.where(vectors.sum(0) < 0, -1, 1)  # LAPACK's signs are free
    return NoiseBasis(cosines, root[:, None] * vectors, share @ basis @ vectors)

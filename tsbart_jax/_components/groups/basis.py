"""The basis of the groups' curves: a constant, a straight line, and the rest of the kernel."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._model.axis import Points
from tsbart_jax._model.basis import Basis
from tsbart_jax._stored import stored

EVEN = (np.arange(256) + 0.5) / 256  # positions, over which the columns are orthogonal


@stored("group basis", "leaves rotation")
@dataclass(frozen=True)
class GroupBasis:
    """So a random intercept, or an intercept and a slope, is a special case.

    It spans the basis of the `leaves`, which lets a forest and the groups trade curves.
    """

    leaves: Basis
    rotation: Float[np.ndarray, "leaves_and_line rank"]

    @staticmethod
    def of(leaves: Basis, periodic: bool) -> "GroupBasis":
        """The constant and the line have a mean square of 1. The rest keep the kernel's sizes."""
        columns, rank = _with_line(leaves, EVEN), leaves.rank
        rotation = np.eye(rank + 1)[:, [0, rank, *range(1, rank)]]
        rotation[0, 0] = 1 / np.sqrt(np.mean(columns[:, 0] ** 2))
        if periodic:
            return GroupBasis(leaves, np.delete(rotation, 1, 1))
        rotation[-1, 2:] = -columns[:, -1] @ columns[:, 1:-1] / (columns[:, -1] @ columns[:, -1])
        if rank > 1:
            axes = np.linalg.svd(columns @ rotation[:, 2:], full_matrices=False)[2].T
            rotation[:, 2:] @= axes * np.sign(axes.sum(0))
        return GroupBasis(leaves, rotation)

    @property
    def rank(self) -> int:
        """The number of coefficients in a group's curve."""
        return self.rotation.shape[1]

    @property
    def of_leaves(self) -> Float[np.ndarray, "leaf_rank rank"]:
        """Each of the leaves' basis functions, as a group's coefficients."""
        return np.linalg.pinv(self.rotation).T[:-1]

    def __call__(self, position: Points) -> Float[np.ndarray, "point rank"]:
        """At these positions. The line goes on beyond the range."""
        return _with_line(self.leaves, position) @ self.rotation

    def check_stored(self) -> None:
        """The rotation has a row for each function of the leaves, and one for the line."""
        invariants.finite(rotation=self.rotation)
        invariants.shaped((self.leaves.rank + 1, self.rank), rotation=self.rotation)


def _with_line(leaves: Basis, position: Points) -> np.ndarray:
    return np.c_[leaves(position), np.sqrt(12) * (position - 0.5)]

"""A tree's *offset* is the mean of its leaves. The data see only the sum of all the trees' offsets.

Visiting one tree at a time can hardly move an offset, since the other trees hold the sum. Yet the
offsets are two in five of the coefficients that pin the forest's scale. So the scale is drawn with
them integrated out, given their sum, and they are then drawn afresh. That changes no fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsbart_jax._mcmc.forest import Forest
from tsbart_jax._mcmc.random import Stream

ByTree = Float[Array, "tree rank"]


class Offsets(NamedTuple):
    """A forest's leaves, taken apart."""

    means: ByTree
    departures: Float[Array, "tree slot rank"]  # of the leaves from them; 0 in an unused slot
    n_leaves: Float[Array, "tree 1"]

    @staticmethod
    def of(forest: Forest) -> "Offsets":
        """Of its present leaves."""
        used = forest.trees.used[..., None]
        n_leaves = used.sum(1, dtype=jnp.float32)
        means = forest.leaves.sum(1) / n_leaves
        return Offsets(means, jnp.where(used, forest.leaves - means[:, None], 0), n_leaves)

    def squares(self, precisions: ByTree) -> tuple[Float[Array, ""], Float[Array, " rank"]]:
        """The number of independent normals that are left, and their standardised squares' sum."""
        within = ((self.departures**2).sum(1) * precisions).sum(0)
        of_sum = self.means.sum(0) ** 2 / (1 / (self.n_leaves * precisions)).sum(0)
        return (self.n_leaves - 1).sum() + 1, within + of_sum

    def shifts(self, stream: Stream, precisions: ByTree) -> ByTree:
        """What takes the offsets to a draw from their prior, given their sum."""
        variances = 1 / (self.n_leaves * precisions)
        noise = stream.normal((variances.size,)).reshape(variances.shape)
        free = jnp.sqrt(variances) * noise - self.means
        return free - variances / variances.sum(0)[None] * free.sum(0)[None]

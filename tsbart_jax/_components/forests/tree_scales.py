"""Each tree's own scales: half-Cauchy multipliers of the forest's, as in the horseshoe.

A *band* is a run of coefficients that share one. A squared half-Cauchy is an inverse gamma whose
scale is inverse gamma too (Makalic and Schmidt, 2016), so the update is two Gibbs steps on the
leaves' squares, and needs no data.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsbart_jax._mcmc.random import Stream
from tsbart_jax._model.prior import WIDEST_TREE, band_members

TreeScales = Float[Array, "tree rank"]  # 1 for a coefficient in no band


def update(
    stream: Stream,
    old: TreeScales,
    bands: tuple[int, ...],
    squares: Float[Array, "tree rank"],
    n_leaves: Float[Array, " tree"],
) -> TreeScales:
    """`squares` are summed over a tree's leaves, in units of the forest's prior variance."""
    members = band_members(bands, old.shape[1])
    size = members.sum(1, dtype=jnp.float32)

    def by_band(values: TreeScales) -> Float[Array, "band tree"]:
        return jnp.where(members[:, None], values[None], 0).sum(2)

    variance = by_band(old**2) / size[:, None]
    rate = -jnp.log(stream.branch(0).uniform(variance.shape)) / (1 + 1 / variance)
    gamma = jnp.exp(stream.branch(1).log_gammas((size[:, None] * n_leaves[None] + 1) / 2))
    drawn = (rate + by_band(squares) / 2) / gamma
    # A Gibbs draw that is refused outside the prior's bounds is a Metropolis step for that prior.
    inside = (drawn < WIDEST_TREE**2) & (drawn > WIDEST_TREE**-2)
    new = old
    for member, its_draw, allowed in zip(members, jnp.sqrt(drawn), inside, strict=True):
        new = jnp.where(member[None] & allowed[:, None], its_draw[:, None], new)
    return new

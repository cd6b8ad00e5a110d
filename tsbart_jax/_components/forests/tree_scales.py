"""Each tree's own scales: half-Cauchy multipliers of the forest's, as in the horseshoe.

A *band* is a run of coefficients that share one. A squared half-Cauchy is an inverse gamma whose
scale is inverse gamma too (Makalic and Schmidt, 2016), so the update is two Gibbs steps on the
leaves' squares, and needs no data.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsbart_jax._mcmc.random import Stream, to_normal
from tsbart_jax._mcmc.scale import LogPrior, Scalar
from tsbart_jax._model.prior import NARROWEST_TREE, band_members

TreeScales = Float[Array, "tree rank"]  # 1 for a coefficient in no band


def update(
    stream: Stream,
    old: TreeScales,
    bands: tuple[int, ...],
    widest: float,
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
    inside = (drawn < widest**2) & (drawn > NARROWEST_TREE**2)
    new = old
    for member, its_draw, allowed in zip(members, jnp.sqrt(drawn), inside, strict=True):
        new = jnp.where(member[None] & allowed[:, None], its_draw[:, None], new)
    return new


def trade(
    stream: Stream,
    old: TreeScales,
    bands: tuple[int, ...],
    widest: float,
    prior: LogPrior,
    x: Scalar,
) -> tuple[Scalar, TreeScales]:
    """A Metropolis step that adds to x, the log of the forest's scale, and takes from the trees'.

    Given the leaves, thousands of coefficients pin the forest's scale. Given each tree's product of
    the two scales, only the trees do, so this step is several times as long. Gives what x gains.
    """
    logs, uniforms = jnp.log(jnp.stack([old[:, start] for start in bands])), stream.uniform((2,))
    shift = 2.4 * (2 / logs.size) ** 0.5 * to_normal(uniforms[0])  # each has information 1/2
    gain = prior(x + shift) - prior(x) + jnp.log(jnp.cosh(logs) / jnp.cosh(logs - shift)).sum()
    inside = ((logs - shift < math.log(widest)) & (logs - shift > math.log(NARROWEST_TREE))).all()
    shift = jnp.where(inside & (jnp.log(uniforms[1]) < gain), shift, 0)
    return shift, jnp.where(jnp.arange(old.shape[1])[None] >= bands[0], old * jnp.exp(-shift), old)

"""The prior sds of the columns' lines and bends: a horseshoe (Carvalho, Polson and Scott, 2010).

Each sd is half-Cauchy about the scale of its kind, line or bend, which is half-Cauchy too. The
joint density is cut off where any sd is above `WIDEST`. Otherwise a column that separates two
classes, or a level whose counts are all zero, could give predictions that have no mean.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsbart_jax._mcmc.random import Stream, to_normal

MEDIANS = 0.1, 0.05  # of the scales of lines and of bends: in sd(y), or on the probit or log scale
WIDEST = 2.0
NARROWEST = 1e-9  # only a guard against rounding to zero: the prior has almost no mass below it

Sds = Float[Array, "block part"]
Scales = Float[Array, "2"]


def given_coefficients(
    stream: Stream,
    sds: Sds,
    scales: Scales,
    medians: Scales,
    coefficients: Float[Array, "block function"],
    members: Bool[Array, "block part function"],
    is_bend: Bool[Array, "block part"],
) -> tuple[Sds, Scales]:
    """Gibbs steps, with each squared half-Cauchy as two inverse gammas (Makalic and Schmidt, 2016).

    Their shapes are halves of whole numbers, so each is drawn as a sum of squared normals.
    """
    n_blocks, n_parts, n_functions = members.shape
    uniforms = stream.uniform((n_blocks, n_functions + 3 * n_parts + 4))
    squared = to_normal(uniforms) ** 2
    of_rate, of_sd, of_scale = (
        slice(n_functions + k * n_parts, n_functions + (k + 1) * n_parts) for k in range(3)
    )

    def by_part(values: Array) -> Sds:
        return jnp.where(members, values[:, None, :n_functions], 0).sum(2)

    def by_kind(values: Sds) -> Scales:
        kinds = members.any(2)[None] & jnp.stack([~is_bend, is_bend])
        return jnp.where(kinds, values[None], 0).sum((1, 2))

    scale = jnp.where(is_bend, scales[1], scales[0])
    rates = -jnp.log(uniforms[:, of_rate]) / (scale**-2 + sds**-2)
    drawn = jnp.sqrt(
        (2 * rates + by_part(coefficients**2)) / (by_part(squared) + squared[:, of_sd])
    )
    # A Gibbs draw that is refused outside the prior's bounds is a Metropolis step for that prior.
    sds = jnp.where((drawn < WIDEST) & (drawn > NARROWEST), drawn, sds)
    own_rates = -jnp.log(uniforms[0, -2:]) / (medians**-2 + scales**-2)
    variances = (
        2 * (own_rates + by_kind(rates)) / (squared[0, -4:-2] + by_kind(squared[:, of_scale]))
    )
    return sds, jnp.sqrt(variances).clip(NARROWEST, 1 / NARROWEST)


def draw(
    rng: np.random.Generator, n_draws: int, medians: np.ndarray, is_bend: Bool[np.ndarray, " part"]
) -> tuple[Float[np.ndarray, "draw part"], Float[np.ndarray, "draw 2"]]:
    """Independent draws of the sds and the scales from the prior."""
    n_parts, scales = np.bincount(is_bend, minlength=2), np.full((n_draws, 2), np.nan)
    while (wanted := np.isnan(scales)).any():
        tried = medians * np.abs(rng.standard_cauchy(scales.shape))
        all_inside = (np.arctan(WIDEST / tried) * 2 / np.pi) ** n_parts
        scales = np.where(wanted & (rng.random(scales.shape) < all_inside), tried, scales)
    scale = scales[:, is_bend.astype(int)]
    return scale * np.tan(rng.uniform(0, np.arctan(WIDEST / scale))), scales

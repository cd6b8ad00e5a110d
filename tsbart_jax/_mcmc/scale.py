"""A half-Cauchy scale, such as the forest's eta.

Two exact updates are interwoven. Scaling the whole term moves freely when the data say little.
Holding the term and rescaling only its prior moves when they say much, and needs no data.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsbart_jax._mcmc.cells import Shards, Values
from tsbart_jax._mcmc.random import to_normal
from tsbart_jax._mcmc.terms.base import Task

Scalar = Float[Array, ""]


def stretch(
    uniforms: Float[Array, "3"],
    scale: Scalar,
    median: Scalar,
    value: Values,
    task: Task,
    shards: Shards,
) -> Scalar:
    """The new scale over the old: draw gamma^2 given it, then it given gamma^2 and the data."""
    gamma_squared = (median**2 + scale**2) / 2 / -jnp.log(uniforms[0])
    prior = scale**2 / gamma_squared
    precision = prior + shards.total(task.weight * value**2) / task.sigma**2
    gradient = shards.total(task.residual * value) / task.sigma**2 - prior
    step = gradient / precision + to_normal(uniforms[1]) / jnp.sqrt(precision)
    return jnp.where(task.allows(step * value, uniforms[2]), 1 + step, 1)


def given_squares(
    uniforms: Float[Array, "2"], scale: Scalar, median: Scalar, n: Scalar, squares: Scalar
) -> Scalar:
    """From `n` normals of this scale: a Metropolis step on its log, proposed about the mode."""
    mode, width = jnp.sqrt(squares / n), 0.6 / jnp.sqrt(2 * n)

    def log_weight(x: Scalar) -> Scalar:
        half_cauchy = x - jnp.log1p((mode * jnp.exp(x) / median) ** 2)
        log_target = half_cauchy - n * (x + jnp.expm1(-2 * x) / 2)
        return log_target + jnp.abs(x / width) + 2 * jnp.log1p(jnp.exp(-jnp.abs(x / width)))

    proposed = width * jax.scipy.special.logit(uniforms[0])
    accepted = jnp.log(uniforms[1]) < log_weight(proposed) - log_weight(jnp.log(scale / mode))
    return jnp.where(accepted, mode * jnp.exp(proposed), scale)


def by_coefficient(scales: Float[Array, "*part"], rank: int) -> Float[Array, "*#rank"]:
    """One scale for all, or the level's and then the shape's."""
    return jnp.where(jnp.arange(rank) == 0, scales[0], scales[1]) if scales.ndim else scales


def stretch_each(
    uniforms: Float[Array, "2 3"],
    scales: Float[Array, "2"],
    median: Scalar,
    parts: list[Values],
    task: Task,
    shards: Shards,
) -> Float[Array, "2"]:
    """`stretch` for the level, and then for the shape."""
    first = stretch(uniforms[0], scales[0], median, parts[0], task, shards)
    task = task._replace(residual=task.residual - task.weight * (first - 1) * parts[0])
    return jnp.stack([first, stretch(uniforms[1], scales[1], median, parts[1], task, shards)])


def each_given(
    uniforms: Float[Array, "2 2"],
    scales: Float[Array, "2"],
    median: Scalar,
    n: Scalar,
    squares: Float[Array, " rank"],
) -> Float[Array, "2"]:
    """`given_squares` for the level and the shape, from `n` curves' squared coefficients."""
    counts, totals = (
        jnp.stack([n, n * (len(squares) - 1)]),
        jnp.stack([squares[0], squares[1:].sum()]),
    )
    return jax.vmap(given_squares, (0, 0, None, 0, 0))(uniforms, scales, median, counts, totals)


def overall(scales: Float[Array, "*part"], level_share: Scalar | None) -> Scalar:
    """The standard deviation of a curve, averaged over the range."""
    if level_share is None:
        return scales
    return jnp.sqrt(level_share * scales[0] ** 2 + (1 - level_share) * scales[1] ** 2)

"""The scales of a term: the paper's half-Cauchy eta, or one for the level and one for the shape.

Two exact updates are interwoven. Scaling the whole term moves freely when the data say little.
Holding the term and rescaling only its prior moves when they say much, and needs no data.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsbart_jax._mcmc.random import to_normal
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._mcmc.terms.base import Task
from tsbart_jax._model.prior import LEAST, LEVEL_SPIKE, SHAPE_SPIKE

Scalar = Float[Array, ""]
LogPrior = Callable[[Array], Array]  # of the logarithm of a scale over tau0

N_RUNGS, SHORTEST, LONGEST = 64, 0.03, 0.4  # a ladder of log scales, and the space between rungs


def half_cauchy(x: Array) -> Array:
    """The paper's prior."""
    return x - jnp.logaddexp(0, 2 * x)


def spiked(x: Array) -> Array:
    """The level's, with more mass near zero."""
    density = 2 * LEVEL_SPIKE * x - (LEVEL_SPIKE + 0.5) * jnp.logaddexp(0, 2 * x)
    return jnp.where(x >= jnp.log(LEAST), density, -jnp.inf)


def ratio_prior(x: Array) -> Array:
    """Of the shape's scale over the level's. Rounding may put a ratio of 1 just over it."""
    return jnp.where((x >= jnp.log(LEAST)) & (x <= 1e-5), 2 * SHAPE_SPIKE * x, -jnp.inf)


def stretch(
    uniforms: Float[Array, "3"],
    scale: Scalar,
    tau0: Scalar,
    value: Values,
    task: Task,
    shards: Shards,
) -> Scalar:
    """A new half-Cauchy scale over the old: draw gamma^2 given it, then it given gamma^2."""
    gamma_squared = (tau0**2 + scale**2) / 2 / -jnp.log(uniforms[0])
    prior, (slope, curvature) = scale**2 / gamma_squared, _quadratic(value, task, shards)
    precision = prior + curvature
    step = (slope - prior) / precision + to_normal(uniforms[1]) / jnp.sqrt(precision)
    return jnp.where(task.allows(step * value, uniforms[2]), 1 + step, 1)


def climb(
    uniforms: Float[Array, "4"],
    prior: LogPrior,
    x: Scalar,
    value: Values,
    task: Task,
    shards: Shards,
) -> Scalar:
    """A new scale over the old, whose log is `x`. It can be many powers of ten.

    A ladder of log scales is laid at random with one rung on the current one, and a rung is drawn
    from the posterior. Every rung would have laid that ladder as readily, so this is reversible.
    """
    slope, curvature = _quadratic(value, task, shards)
    rungs = jnp.arange(N_RUNGS, dtype=jnp.float32) - jnp.floor(uniforms[0] * N_RUNGS)
    logs = rungs * SHORTEST * (LONGEST / SHORTEST) ** uniforms[1]
    steps = jnp.expm1(logs)
    scores = prior(logs + x) + steps * (slope - steps * curvature / 2)
    scores = jnp.where(
        rungs == 0, jnp.maximum(scores, -1e30), scores
    )  # were it rounded out of bounds
    shares = jnp.exp(scores - scores.max())
    below = jnp.where(rungs[None] <= rungs[:, None], shares[None], 0).sum(1)
    ratio = jnp.exp(logs[jnp.argmax(below >= uniforms[2] * below[-1])])
    return jnp.where(task.allows((ratio - 1) * value, uniforms[3]), ratio, 1)


def climb_each(
    uniforms: Float[Array, "2 4"],
    scales: Float[Array, "2"],
    tau0: Scalar,
    parts: list[Values],
    task: Task,
    shards: Shards,
    unroll: bool = False,
) -> Float[Array, "2"]:
    """`climb` for both scales together, and then for the shape's. `parts` are their values."""

    def one(carry: tuple[Values, Scalar], own: tuple[Array, ...]) -> tuple[Any, Scalar]:
        (residual, so_far), (uniforms, x, value, first) = carry, own
        value = so_far * value

        def prior(x: Array) -> Array:
            return jnp.where(first, spiked(x), ratio_prior(x))

        ratio = climb(uniforms, prior, x, value, task._replace(residual=residual), shards)
        return (residual - task.weight * (ratio - 1) * value, so_far * ratio), so_far * ratio

    logs = jnp.log(scales / jnp.stack([tau0, scales[0]]))
    each = uniforms, logs, jnp.stack([parts[0] + parts[1], parts[1]]), jnp.array([True, False])
    return jax.lax.scan(one, (task.residual, jnp.float32(1)), each, unroll=unroll)[1]


def given_squares(
    uniforms: Float[Array, "2"],
    scale: Scalar,
    tau0: Scalar,
    n: Scalar,
    squares: Scalar,
    prior: LogPrior = half_cauchy,
) -> Scalar:
    """From `n` normals of this scale: a Metropolis step on its log, proposed about the mode."""
    mode, width = jnp.sqrt(squares / n), 0.6 / jnp.sqrt(2 * n)

    def log_weight(x: Scalar) -> Scalar:
        log_target = prior(x + jnp.log(mode / tau0)) - n * (x + jnp.expm1(-2 * x) / 2)
        return log_target + jnp.abs(x / width) + 2 * jnp.log1p(jnp.exp(-jnp.abs(x / width)))

    proposed = width * jax.scipy.special.logit(uniforms[0])
    accepted = jnp.log(uniforms[1]) < log_weight(proposed) - log_weight(jnp.log(scale / mode))
    return jnp.where(accepted, mode * jnp.exp(proposed), scale)


def each_given(
    uniforms: Float[Array, "2 2"],
    scales: Float[Array, "2"],
    tau0: Scalar,
    n: Scalar,
    squares: Float[Array, " rank"],
) -> Float[Array, "2"]:
    """`given_squares` for both scales together, and then for the shape's, from `n` curves."""
    ratio, of_shape = scales[1] / scales[0], squares[1:].sum()
    total = squares[0] + of_shape / ratio**2
    level = given_squares(uniforms[0], scales[0], tau0, n * len(squares), total, spiked)
    shape = given_squares(
        uniforms[1], ratio * level, level, n * (len(squares) - 1), of_shape, ratio_prior
    )
    return jnp.stack([level, jnp.minimum(shape, level)])


def by_coefficient(scales: Float[Array, "*part"], rank: int) -> Float[Array, "*#rank"]:
    """One scale for all, or the level's and then the shape's."""
    return jnp.where(jnp.arange(rank) == 0, scales[0], scales[1]) if scales.ndim else scales


def overall(scales: Float[Array, "*part"], level_share: Scalar | None) -> Scalar:
    """The standard deviation of a curve, averaged over the range."""
    if level_share is None:
        return scales
    return jnp.sqrt(level_share * scales[0] ** 2 + (1 - level_share) * scales[1] ** 2)


def _quadratic(value: Values, task: Task, shards: Shards) -> tuple[Scalar, Scalar]:
    """The log likelihood's slope and curvature in the number of times that `value` is added."""
    slope, curvature = (shards.total(own * value) for own in (task.residual, task.weight * value))
    return slope / task.sigma**2, curvature / task.sigma**2

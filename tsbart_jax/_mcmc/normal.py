"""Normal tails and intervals that stay right in float32."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

FAR = 8.0  # from here on, tail areas come from the hazard's expansion and not from erfc
LOG_SQRT_2PI = math.log(2 * math.pi) / 2

Values = Float[Array, "*shape"]


def log_density(x: Values) -> Values:
    """The log density of the standard normal."""
    return -(x**2) / 2 - LOG_SQRT_2PI


def _tail(x: Values) -> Values:
    return lax.erfc(x / math.sqrt(2)) / 2


def _far_hazard(x: Values) -> Values:
    """Density over tail area by Laplace's continued fraction: to 1e-8 from `FAR` on."""
    return x + 1 / (x + 2 / (x + 3 / (x + 4 / (x + 5 / x))))


def log_cdfs(x: Values) -> tuple[Values, Values]:
    """log Phi(x) and log Phi(-x), each to full relative precision, from one erfc."""
    size = jnp.abs(x)
    tail = _tail(size)
    far = size > FAR
    log_small = jnp.log(jnp.where(far, _far_hazard(jnp.maximum(size, FAR)), tail))
    log_small = jnp.where(far, log_density(size) - log_small, log_small)
    log_large = jnp.log1p(-tail)
    return jnp.where(x > 0, log_large, log_small), jnp.where(x > 0, log_small, log_large)


def log_interval(centre: Values, width: Float[Array, "*#shape"]) -> Values:
    """The log probability of an interval."""
    near, far = (log_cdfs(jnp.abs(centre) + side * width / 2)[1] for side in (-1, 1))
    narrow = log_density(centre) + jnp.log(width) + (centre**2 - 1) * width**2 / 24
    is_narrow = width * (1 + jnp.abs(centre)) < 0.1  # where the two tails would cancel
    return jnp.where(is_narrow, narrow, near + jnp.log(-jnp.expm1(far - near)))


def truncated_above(uniform: Values, lower: Values, upper: Values | None = None) -> Values:
    """A standard normal given that it exceeds `lower`, and is below `upper`, by inversion.

    With two ends, pass an interval whose centre is not negative.
    """
    beyond = jnp.zeros_like(lower) if upper is None else _tail(upper)
    area = beyond + uniform * (_tail(lower) - beyond)
    near = -ndtri(jnp.clip(area, 1e-30, 1 - 2.0**-24))

    # Far out, solve log tail(start) - log tail(x) = drop, where the left side is
    # (x^2 - start^2) / 2 + log(hazard(x) / hazard(start)). Each round gains a factor of x^2.
    start = jnp.maximum(lower, FAR)
    hazard = _far_hazard(start)
    if upper is not None:
        stop = jnp.maximum(upper, FAR)
        ratio = jnp.exp((start - stop) * (start + stop) / 2) * hazard / _far_hazard(stop)
        uniform = ratio + uniform * (1 - ratio)
    drop, far = -jnp.log(uniform), start
    for _ in range(3):
        rest = 2 * (drop - jnp.log(_far_hazard(far) / hazard))
        far = start + rest / (start + jnp.sqrt(start**2 + rest))
    return jnp.clip(jnp.where(lower > FAR, far, near), lower, upper)

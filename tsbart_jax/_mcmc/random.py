"""Random draws, shaped for XLA: each call to the generator costs a loop to compile and to run."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Key

GAMMA_TRIES = 16  # each succeeds with probability above 0.95


def open_uniform(key: Key[Array, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Uniform draws that are never 0 or 1."""
    return jax.random.uniform(key, shape, jnp.float32) + 2.0**-24


def uniforms_and_normals(
    key: Key[Array, ""], uniform_shape: tuple[int, ...], normal_shape: tuple[int, ...]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Both from one call to the generator. XLA vectorises only the last axis: keep it long."""
    n = math.prod(uniform_shape)
    flat = open_uniform(key, (n + math.prod(normal_shape),))
    normals = math.sqrt(2) * lax.erf_inv(2 * flat[n:] - 1)
    return flat[:n].reshape(uniform_shape), normals.reshape(normal_shape)


def gamma(key: Key[Array, ""], shape: Float[Array, ""]) -> Float[Array, ""]:
    """A gamma draw by the method of Marsaglia and Tsang, with all its tries made at once.

    `jax.random.gamma` takes seconds to compile, and its acceptance test cancels in float32 when the
    shape is in the millions.
    """
    uniforms, normals = uniforms_and_normals(key, (GAMMA_TRIES + 1,), (GAMMA_TRIES,))
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    x = normals / jnp.sqrt(9 * d)
    series = x**4 * (-1 / 4 + x * (1 / 5 - x / 6))
    remainder = jnp.where(jnp.abs(x) < 0.03, series, jnp.log1p(x) - x + x**2 / 2 - x**3 / 3)
    accepted = (x > -1) & (jnp.log(uniforms[1:]) < 3 * d * remainder)
    draw = d * (1 + x[jnp.argmax(accepted)]) ** 3
    return jnp.where(shape < 1, draw * uniforms[0] ** (1 / shape), draw)

"""eta, the half-Cauchy scale of the forest.

Two exact updates are interwoven. Scaling the whole fit moves freely when the data say little.
Holding the fit and rescaling only its prior moves when they say much, and needs no data.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsbart_jax._mcmc.cells import Values
from tsbart_jax._mcmc.likelihoods.base import Correction
from tsbart_jax._mcmc.random import Stream, to_normal
from tsbart_jax._mcmc.state import Forest, Model, State


def update_scale(
    stream: Stream, state: State, model: Model, correction: Correction | None
) -> State:
    """Draw eta, and rescale the leaves and the fit with it."""
    uniforms = stream.uniform((5,))
    ratio = _stretch(uniforms[:2], state, model)
    if correction is not None:
        error = jax.vmap(lambda c: correction.error(state.working.residual(c * state.fit)))
        before, after = error(jnp.stack([jnp.ones_like(ratio), ratio]))
        ratio = jnp.where(correction.accepts(after - before, uniforms[2]), ratio, 1)
    old = state.forest
    forest = Forest(old.trees, ratio * old.leaves, old.gram, old.index)
    scale = _given_leaves(uniforms[3:], jnp.abs(ratio) * state.scale, forest, model)
    return State(forest, scale, ratio * state.fit, state.working)


def _stretch(uniforms: Float[Array, "2"], state: State, model: Model) -> Float[Array, ""]:
    """The new eta over the old: draw gamma^2 given eta, then eta given gamma^2 and the data."""
    gamma_squared = (model.tau0**2 + state.scale**2) / 2 / -jnp.log(uniforms[0])
    prior = state.scale**2 / gamma_squared

    def with_fit(values: Values) -> Float[Array, ""]:
        return model.cells.total(values * state.fit) / state.working.sigma**2

    precision = prior + with_fit(state.working.weight * state.fit)
    gradient = with_fit(state.working.residual(state.fit)) - prior
    return 1 + gradient / precision + to_normal(uniforms[1]) / jnp.sqrt(precision)


def _given_leaves(
    uniforms: Float[Array, "2"], scale: Float[Array, ""], forest: Forest, model: Model
) -> Float[Array, ""]:
    """An independence Metropolis step on log eta, with a logistic proposal about the mode."""
    n = forest.trees.used.sum(dtype=jnp.float32) * forest.leaves.shape[-1]
    mode = jnp.sqrt(model.n_trees * (forest.leaves**2).sum() / n)
    width = 0.6 / jnp.sqrt(2 * n)

    def log_weight(x: Float[Array, ""]) -> Float[Array, ""]:
        half_cauchy = x - jnp.log1p((mode * jnp.exp(x) / model.tau0) ** 2)
        log_target = half_cauchy - n * (x + jnp.expm1(-2 * x) / 2)
        return log_target + jnp.abs(x / width) + 2 * jnp.log1p(jnp.exp(-jnp.abs(x / width)))

    proposed = width * jax.scipy.special.logit(uniforms[0])
    accepted = jnp.log(uniforms[1]) < log_weight(proposed) - log_weight(jnp.log(scale / mode))
    return jnp.where(accepted, mode * jnp.exp(proposed), scale)

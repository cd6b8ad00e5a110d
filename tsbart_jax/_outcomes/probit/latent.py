"""The probit sampler of Albert and Chib (1993): one latent normal per trial."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tsbart_jax._mcmc.likelihood import Working
from tsbart_jax._mcmc.normal import truncated_above
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._outcomes.probit.likelihood import Binomial
from tsbart_jax._stored import stored


@stored("latent probit", "trials events offset units")
class Latent(Binomial):
    """Needs whole counts. The trees see the mean of each cell's latents."""

    def init(self, fit: Values) -> Working:
        """The latents are drawn before they are first used."""
        return Working(self.trials, jnp.zeros_like(self.trials), jnp.float32(1))

    def update(self, stream: Stream, working: Working, fit: Values, shards: Shards) -> Working:
        """Draw the first trial of every cell, then the second, and so on."""
        stream = shards.local(stream)

        def add_trial(number: Array, total: Values) -> Values:
            position = number.astype(jnp.float32)
            sign = 2 * (position < self.events).astype(jnp.float32) - 1
            uniform = stream.branch(number).uniform(fit.shape)
            error = sign * truncated_above(uniform, -sign * (self.offset + fit))
            return total + jnp.where(position < self.trials, error, 0)

        most = self.trials.max().astype(jnp.int32)
        total = lax.fori_loop(jnp.int32(0), most, add_trial, jnp.zeros_like(fit))
        return Working(working.weight, fit + total / jnp.maximum(self.trials, 1), working.sigma)

"""Small models built directly from arrays."""

import jax
import numpy as np

from tsbart_jax._mcmc import grow_prune, sweep
from tsbart_jax._mcmc.cells import Cells
from tsbart_jax._mcmc.likelihoods.probit import Trials
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.state import Model
from tsbart_jax._running.compiling import compiler_options
from tsbart_jax._running.job import MOVES

BASIS = np.float32([[[0.9, 0.4]], [[0.9, -0.4]]])  # two values of t, as a panel's blocks
NO_UNITS = Trials(np.zeros(1, np.int32), np.zeros(1, bool), np.zeros(1, np.float32))
NO_ROWS = NO_UNITS.cell, NO_UNITS.weight, NO_UNITS.weight


def jit(function):
    return jax.jit(function, compiler_options=compiler_options(jax.devices()[0], True))


def panel(profiles, likelihood, prior, n_trees, max_leaves, moves="grow_prune", learn_scale=False):
    cells = Cells(np.uint8(profiles).T[:, None], BASIS.swapaxes(1, 2), 2)
    return Model(
        cells, likelihood, prior, np.float32(0.8), n_trees, max_leaves, learn_scale, MOVES[moves]
    )


def run(key, state, model, n_sweeps):
    words = Stream.of(key).key
    return jax.lax.fori_loop(
        0, n_sweeps, lambda i, s: sweep.step(Stream(words, i), s, model)[0], state
    )


def drop_the_proposal_ratio(monkeypatch):
    monkeypatch.setattr(grow_prune, "log_proposal_ratio", lambda larger: np.float32(0))

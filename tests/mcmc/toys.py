"""Small models built directly from arrays."""

from dataclasses import replace

import jax
import numpy as np

from tests.tables import UNOPTIMISED
from tsbart_jax._components.baseline.sampler import CurveSampler
from tsbart_jax._components.forests import grow_prune
from tsbart_jax._components.forests.sampler import ForestSampler, ForestState
from tsbart_jax._components.smooth.sampler import SmoothSampler
from tsbart_jax._engines.accelerator import Gpu, Tpu
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._engines.native import Native
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._outcomes.continuous.given import Given
from tsbart_jax._outcomes.probit.likelihood import Trials
from tsbart_jax._running.compiling import compiler_options


class NativeTrees(Native):
    """The kernel moves the trees, and JAX does the rest, where a proof can patch its priors."""

    @classmethod
    def twin(cls, name, given=None):
        return super().twin(name, given) if name == "move_trees" else None


ENGINES = {"cpu": Cpu, "native": Native, "gpu": Gpu, "tpu": Tpu, "trees": NativeTrees}


def at_a_cpus_rates(hardware):
    """An engine that makes each of its moves as often as a CPU, and so makes the same draws."""
    rates = {name: getattr(Cpu, name) for name in ("slides_every", "n_revisits", "rescales_every")}
    return type(hardware, (ENGINES[hardware],), rates)


BASIS = np.float32([[[0.9, 0.4]], [[0.9, -0.4]]])  # two values of t, as a panel's blocks
NO_UNITS = Trials(np.zeros(1, np.int32), np.zeros(1, bool), np.zeros(1, np.float32))
NO_ROWS = NO_UNITS.cell, NO_UNITS.weight, NO_UNITS.weight


def jit(function, long=True):
    """A `long` run repays being optimised."""
    options = compiler_options(jax.devices()[0], True)
    return jax.jit(function, compiler_options=options | dict.fromkeys(UNOPTIMISED, 3 * long))


def panel(profiles, likelihood, prior, n_trees, max_leaves, moves="grow_prune", learn_scale=False):
    cells = Cpu(np.uint8(profiles).T[:, None], BASIS.swapaxes(1, 2), 2)
    return alone(cells, likelihood, prior, 0.8, n_trees, max_leaves, learn_scale, moves)


def alone(cells, likelihood, prior, tau0, *settings):
    """A model whose one term is a forest."""
    forest = ForestSampler(cells, prior, np.float32(tau0), *settings)
    return sweep.Model(likelihood, {"forest": forest}, cells.shape)


def on_hardware(model, hardware):
    """With the passes over the cells written for another device, or for the "native" kernel."""

    def moved(term):
        if isinstance(term, SmoothSampler | CurveSampler):
            return replace(term, engine=ENGINES[hardware])
        if not isinstance(term, ForestSampler):
            return replace(term, inner=moved(term.inner)) if hasattr(term, "inner") else term
        return replace(term, cells=ENGINES[hardware](**vars(term.cells)))

    terms = {name: moved(term) for name, term in model.terms.items()}
    return replace(model, terms=terms, shards=ENGINES[hardware].plain_shards())


def given(weight):
    return Given(weight, np.zeros(1, np.int32))


def planted(model, trees, leaves, scale, **others):
    """A state with this forest, and these states of the other terms."""
    start = sweep.init(model)
    forest = replace(start.terms["forest"].forest, trees=trees, leaves=leaves)
    state = replace(start, terms=start.terms | others | {"forest": ForestState(forest, scale)})
    return sweep.refresh(sweep.rebuild_caches(state, model), model)


def forest(state):
    return state.terms["forest"].forest


def scale(state):
    return state.terms["forest"].scale


def run(key, state, model, n_sweeps):
    words = Stream.of(key).key
    return jax.lax.fori_loop(
        0, n_sweeps, lambda i, s: sweep.step(Stream(words, i), s, model)[0], state
    )


def drop_the_proposal_ratio(monkeypatch):
    monkeypatch.setattr(grow_prune, "log_proposal_ratio", lambda larger: np.float32(0))

"""One sweep of the sampler, and the upkeep of its caches."""

import itertools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tsbart_jax._mcmc.cells import Values
from tsbart_jax._mcmc.leaves import Precisions
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.scale import update_scale
from tsbart_jax._mcmc.scan import run_pass
from tsbart_jax._mcmc.state import Forest, Info, Model, State
from tsbart_jax._model.trees import Trees

# Each update of eta multiplies the fit, and its rounding error with it. The log of the product is a
# random walk, whose steps are large only in a small forest: that has its fit recomputed each sweep.
FEW_TREES = 50


def init(model: Model) -> State:
    """Every tree is a lone root whose curve is zero."""
    shape, rank = (model.n_trees, model.max_leaves), model.cells.basis.shape[1]
    trees, working = Trees.roots(shape), model.likelihood.init()
    index = jnp.zeros((model.n_trees, *model.cells.bins.shape[1:]), jnp.uint8)
    root = model.cells.across_shards(model.cells.grams(working.weight)(index[0], trees.slots[:1]))
    gram = jnp.where(trees.used[..., None, None], root[None], 0)
    forest = Forest(trees, jnp.zeros((*shape, rank), jnp.float32), gram, index)
    return State(forest, jnp.asarray(model.tau0), jnp.zeros_like(working.weight), working)


def step(stream: Stream, state: State, model: Model) -> tuple[State, Info]:
    """Update the likelihood's own variables, every tree once per move, and eta."""
    cells, forest = model.cells, state.forest
    streams = map(stream.branch, itertools.count())
    fit = _sum_of_trees(state, model) if model.n_trees < FEW_TREES else state.fit
    working = model.likelihood.update(next(streams), state.working, fit, cells)
    correction = model.likelihood.correction(working, cells)
    precisions = Precisions(model.n_trees / state.scale**2, 1 / working.sigma**2)
    residual = working.residual(fit)
    accepted, stood = [], []
    for prepare in model.moves:
        move = prepare(next(streams), forest, cells, model.tree_prior, working.weight, precisions)
        before = forest.trees
        forest, residual, share = run_pass(next(streams), move, residual, correction)
        accepted.append(_share_changed(before, forest.trees))
        stood.append(share)
    info = Info(
        acceptance=jnp.stack(accepted).mean(),
        block_acceptance=jnp.stack(stood).mean(),
        n_leaves=forest.trees.used.sum(dtype=jnp.float32) / model.n_trees,
    )
    fit = working.fit(residual)
    working = model.likelihood.observe(working, fit, info.block_acceptance)
    state = State(forest, state.scale, fit, working)
    if model.learn_scale:
        state = update_scale(next(streams), state, model, correction)
    return state, info


def refresh(state: State, model: Model) -> State:
    """Recompute the fit, which drifts in float32, and the Gram matrices, which follow weights."""
    forest, grams = state.forest, model.cells.grams(state.working.weight)
    gram = lax.map(lambda index: grams(index, forest.trees.slots), forest.index)
    forest = Forest(forest.trees, forest.leaves, model.cells.across_shards(gram), forest.index)
    return State(forest, state.scale, _sum_of_trees(state, model), state.working)


def reindex(state: State, model: Model) -> State:
    """Rebuild the cells' slots, which are too large to store with a chain."""
    forest = state.forest
    index = lax.map(lambda tree: tree.route(model.cells.bins), forest.trees)
    forest = Forest(forest.trees, forest.leaves, forest.gram, index)
    return State(forest, state.scale, state.fit, state.working)


def _sum_of_trees(state: State, model: Model) -> Values:
    def add_tree(fit: Values, tree: tuple[Array, Array]) -> tuple[Values, None]:
        return fit + model.cells.gather(*tree), None

    forest, weight = state.forest, state.working.weight
    fit = lax.scan(add_tree, jnp.zeros_like(weight), (forest.leaves, forest.index))[0]
    return jnp.where(weight > 0, fit, 0)


def _share_changed(before: Trees, after: Trees) -> Array:
    differs = [a != b for a, b in zip(*map(jax.tree.leaves, (before, after)), strict=True)]
    return jnp.stack(differs).any((0, 2)).mean(dtype=jnp.float32)

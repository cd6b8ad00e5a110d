"""Independent forests from the prior."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, UInt

from tsbart_jax._model.forests import Forests
from tsbart_jax._model.rules import TreePrior, draw_tree
from tsbart_jax._model.trees import Trees

TREES_AT_ONCE = 2048


@partial(jax.jit, static_argnames="max_leaves")
def _draw_trees(prior: TreePrior, weights: Any, seed: UInt[Array, "2"], max_leaves: int) -> Trees:
    keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), TREES_AT_ONCE)
    return jax.vmap(
        lambda key, its_weights: draw_tree(replace(prior, weights=its_weights), key, max_leaves)
    )(keys, weights)


def draw_forests(
    rng: np.random.Generator,
    prior: TreePrior,
    scale: Float[np.ndarray, "draw #tree rank"],
    n_trees: int,
    max_leaves: int,
) -> Forests:
    """One forest for each row of `scale`, which has each coefficient's eta.

    Any weights in `prior` have a row for each forest too.
    """
    n = len(scale) * n_trees
    seeds = rng.integers(2**32, size=(-(-n // TREES_AT_ONCE), 2), dtype=np.uint32)
    draws = np.minimum(np.arange(len(seeds) * TREES_AT_ONCE) // n_trees, len(scale) - 1)
    weights, prior = prior.weights, replace(prior, weights=None)
    batches = [
        _draw_trees(prior, None if weights is None else np.float32(weights[draw]), seed, max_leaves)
        for draw, seed in zip(draws.reshape(len(seeds), -1), seeds, strict=True)
    ]
    shape = (len(scale), n_trees, max_leaves)
    trees = jax.tree.map(lambda *parts: np.concatenate(parts)[:n].reshape(shape), *batches)
    leaves = rng.standard_normal((*shape, scale.shape[-1]), np.float32)
    leaves *= (scale / np.sqrt(n_trees))[:, :, None]
    return Forests.pack(trees, leaves)

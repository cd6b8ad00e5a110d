"""Independent forests from the prior."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float, UInt

from tsbart_jax._model.forests import Forests
from tsbart_jax._model.rules import TreePrior, draw_tree
from tsbart_jax._model.trees import Trees

TREES_AT_ONCE = 2048


@partial(jax.jit, static_argnames="max_leaves")
def _draw_trees(prior: TreePrior, seed: UInt[Array, "2"], max_leaves: int) -> Trees:
    keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), TREES_AT_ONCE)
    return jax.vmap(lambda key: draw_tree(prior, key, max_leaves))(keys)


def draw_forests(
    rng: np.random.Generator,
    prior: TreePrior,
    scale: Float[np.ndarray, "draw rank"],
    n_trees: int,
    max_leaves: int,
) -> Forests:
    """One forest for each row of `scale`, which has each coefficient's eta."""
    n = len(scale) * n_trees
    seeds = rng.integers(2**32, size=(-(-n // TREES_AT_ONCE), 2), dtype=np.uint32)
    batches = [_draw_trees(prior, seed, max_leaves) for seed in seeds]
    shape = (len(scale), n_trees, max_leaves)
    trees = jax.tree.map(lambda *parts: np.concatenate(parts)[:n].reshape(shape), *batches)
    leaves = rng.standard_normal((*shape, scale.shape[1]), np.float32)
    leaves *= (scale / np.sqrt(n_trees))[:, None, None]
    return Forests.pack(trees, leaves)

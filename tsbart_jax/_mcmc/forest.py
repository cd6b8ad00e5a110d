"""A forest's arrays, and the form of a move on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.trees import Trees
from tsbart_jax._stored import stored


@stored("forest arrays", "trees leaves gram index")
class Forest(eqx.Module):
    """Trees and leaves, with two caches. Leaves include the factor eta."""

    trees: Trees
    leaves: Float[Any, "tree slot rank"]
    gram: Float[Any, "tree slot rank rank"]  # Phi' diag(weight) Phi over each leaf's cells
    index: Any  # each cell's slot, as (tree, block or 1, cell) bytes; None in a stored chain


class Pass(NamedTuple):
    """One move, prepared for all trees at once. Only `visit` depends on the residual."""

    plans: Any  # a pytree with the trees on its first axis
    # (weighted residual, one tree's plan) to (residual, whether accepted, the tree's new leaves)
    visit: Callable[[Values, Any], tuple[Values, Bool[Array, ""], Float[Array, "slot rank"]]]
    # (accepted, new leaves, whether each visit stands) to the new forest
    finish: Callable[[Array, Array, Array], Forest]


def slots_in_use(trees: Trees) -> Int[Array, "*tree"]:
    """One more than each tree's highest used slot."""
    return jnp.where(trees.used, trees.slots + 1, 0).max(-1)

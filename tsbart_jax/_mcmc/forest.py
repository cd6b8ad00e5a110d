"""A forest's arrays, and the form of a move on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt8

from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.trees import Trees, move_cells
from tsbart_jax._stored import stored


class Unmerged(NamedTuple):
    """An accelerator's cache of slots, in which the cells of `slot` have yet to move to `source`.

    Whatever reads the slots next does that on the way, which saves writing them all once more.
    """

    index: UInt8[Any, "tree #block cell"]
    slot: UInt8[Any, " tree"]
    source: UInt8[Any, " tree"]


@stored("forest arrays", "trees leaves gram index")
class Forest(eqx.Module):
    """Trees and leaves, with two caches. Leaves include the factor eta."""

    trees: Trees
    leaves: Float[Any, "tree slot rank"]
    gram: Float[Any, "tree slot rank rank"]  # Phi' diag(weight) Phi over each leaf's cells
    index: Any  # `cell_slots`, or an `Unmerged`; None in a stored chain

    @property
    def cell_slots(self) -> UInt8[Any, "tree #block cell"]:
        """The slot of each cell's leaf."""
        if isinstance(self.index, Unmerged):
            return jax.vmap(move_cells, (0, 0, 0, None))(*self.index, jnp.asarray(True))
        return self.index


# The residual that a tree leaves, the outcome of its Metropolis test, and what replaces its plan's
# `old`: its new leaves or, for a slide, its new cut.
Visited = tuple[Values, Bool[Array, ""], Float[Array, "_ _"]]


class Pass(NamedTuple):
    """One move, prepared for all trees at once. Only `visit` depends on the residual."""

    plans: Any  # a named tuple with the trees first, which has `cell_slots`, `n_used` and `old`
    # from the weighted residual and one tree's plan
    visit: Callable[[Values, Any], Visited]
    # (accepted, new leaves, whether each visit stands) to the new forest
    finish: Callable[[Array, Array, Array], Forest]


def slots_in_use(trees: Trees) -> Int[Array, "*tree"]:
    """One more than each tree's highest used slot."""
    return jnp.where(trees.used, trees.slots + 1, 0).max(-1)


class Passed(NamedTuple):
    """What one move on every tree leaves."""

    forest: Forest
    residual: Values
    changed: Bool[Array, " tree"]
    stands: Bool[Array, " tree"]

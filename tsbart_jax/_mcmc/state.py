"""What the sampler is given, what it carries, and what it reports."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._mcmc.cells import Cells, Values
from tsbart_jax._mcmc.likelihoods.base import Likelihood, Working
from tsbart_jax._model.rules import TreePrior
from tsbart_jax._model.trees import Trees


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


class Model(eqx.Module):
    """The data and the prior of one chain."""

    cells: Cells
    likelihood: Likelihood
    tree_prior: TreePrior
    tau0: Float[Any, ""]
    n_trees: int = eqx.field(static=True)
    max_leaves: int = eqx.field(static=True)
    learn_scale: bool = eqx.field(static=True)
    moves: tuple[Callable[..., Pass], ...] = eqx.field(static=True)


class State(eqx.Module):
    """One chain between sweeps, on the standardised scale."""

    forest: Forest
    scale: Float[Any, ""]  # abs(eta)
    fit: Float[Any, "block cell"]  # the sum of trees in each cell that has weight
    working: Working


class Info(eqx.Module):
    """What a sweep reports."""

    acceptance: Float[Array, ""]  # the share of tree proposals accepted
    block_acceptance: Float[Array, ""]  # the share that passed the likelihood's correction
    n_leaves: Float[Array, ""]  # per tree


def slots_in_use(trees: Trees) -> Int[Array, "*tree"]:
    """One more than each tree's highest used slot."""
    return jnp.where(trees.used, trees.slots + 1, 0).max(-1)

"""The columns' chances of being split on, under Linero's (2018) Dirichlet prior.

Each split is first credited to its column's share or to its floor. Given those counts, the
concentration takes a Metropolis step with the shares integrated out, and the shares are drawn. That
would be exact if every column had a rule at every node; a second test allows for those that do not.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tsbart_jax._mcmc.random import Stream, to_normal
from tsbart_jax._model.prior import CONCENTRATIONS, FLOOR
from tsbart_jax._model.rules import TreePrior, exhausted, weight_left
from tsbart_jax._model.trees import Trees, choose

STRIDE = 0.3  # of the log concentration

ColumnWeights = dict[str, Array]  # "weights", and "concentration" per column


def start(n_columns: int) -> ColumnWeights:
    """Equal weights."""
    weights = jnp.full(n_columns, (1 + FLOOR) / n_columns, jnp.float32)
    return {"weights": weights, "concentration": jnp.float32(1)}


def update(stream: Stream, state: ColumnWeights, prior: TreePrior, trees: Trees) -> ColumnWeights:
    """One exact step."""
    n_columns, splits, columns = len(state["weights"]), trees.split > 0, trees.rule.column
    uniforms = stream.branch(0).uniform((splits.size + 3,))
    credited = uniforms[3:].reshape(splits.shape) * state["weights"][columns] > FLOOR / n_columns
    counts = (
        jnp.zeros(n_columns, jnp.float32).at[columns].add((splits & credited).astype(jnp.float32))
    )

    def log_posterior(each: Float[Array, ""]) -> Float[Array, ""]:
        whole = lax.lgamma(n_columns * each) - lax.lgamma(n_columns * each + counts.sum())
        parts = jnp.where(counts > 0, lax.lgamma(each + counts) - lax.lgamma(each), 0).sum()
        allowed = (CONCENTRATIONS[0] < each) & (each < CONCENTRATIONS[1])
        return jnp.where(
            allowed, whole + parts + jnp.log(each) / 2 - 1.5 * jnp.log1p(each), -jnp.inf
        )

    both = state["concentration"] * jnp.stack(
        [jnp.float32(1), jnp.exp(STRIDE * to_normal(uniforms[0]))]
    )
    scores = jax.vmap(log_posterior)(both)
    each = jnp.where(jnp.log(uniforms[1]) < scores[1] - scores[0], both[1], both[0])
    weights = jax.nn.softmax(stream.branch(1).log_gammas(each + counts)) + FLOOR / n_columns

    def log_ratio(tree: Trees, node: Array) -> Float[Array, ""]:
        spent = exhausted(prior, tree, node)
        old, new = (weight_left(a, tree.rule.column, spent) for a in (state["weights"], weights))
        return jnp.where((node > 0) & spent.any(), jnp.log(old / new), 0)

    ratio = jax.vmap(lambda tree: jax.vmap(log_ratio, (None, 0))(tree, tree.split))(trees).sum()
    return choose(jnp.log(uniforms[2]) < ratio, {"weights": weights, "concentration": each}, state)

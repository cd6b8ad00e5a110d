"""The forest, with every pass over the cells in C++. It makes the draws that its JAX twin does."""

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsbart_jax import _native
from tsbart_jax._mcmc import native
from tsbart_jax._mcmc.forest import Forest
from tsbart_jax._mcmc.leaves import Precisions
from tsbart_jax._mcmc.scan import in_blocks
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._mcmc.terms.base import Conditional, Streams
from tsbart_jax._mcmc.terms.forest import ForestSampler, ForestState, Passed
from tsbart_jax._model.rules import TreePrior
from tsbart_jax._model.trees import choose


class NativeForestSampler(ForestSampler):
    """Change and swap, the warm start and the updates of the scales stay in JAX."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle may be opened where there is no kernel."""
        return best_sampler, (dict(vars(self)),)

    def value(self, state: ForestState) -> Values:
        """The sum of the trees."""
        return native.sum_trees(self.cells, state.forest, state.forest.leaves)

    def reweigh(self, state: ForestState, weight: Values) -> ForestState:
        """The Gram matrices."""
        gram = native.grams(self.cells, state.forest, weight)
        return replace(state, forest=replace(state.forest, gram=gram))

    def rebuild_caches(self, state: ForestState) -> ForestState:
        """Route the cells through the trees."""
        blank = jnp.zeros((self.n_trees, *self.cells.bins.shape[1:]), jnp.uint8)
        index = native.route(self.cells, state.forest.trees, jnp.ones(self.n_trees, bool), blank)
        return replace(state, forest=replace(state.forest, index=index))

    def _level_and_shape(self, forest: Forest) -> tuple[Float[Array, "#block cell"], Values]:
        is_level = jnp.arange(forest.leaves.shape[2]) == 0
        level, shape = (
            native.sum_trees(self.cells, forest, jnp.where(part, forest.leaves, 0))
            for part in (is_level, ~is_level)
        )
        return level, shape

    def _grow_or_prune(
        self,
        streams: Streams,
        forest: Forest,
        prior: TreePrior,
        given: Conditional,
        precisions: Precisions,
    ) -> Passed:
        of_moves, of_blocks, n_trees = next(streams), next(streams), self.n_trees
        visit = functools.partial(
            native.visit_trees, of_moves, self.cells, prior, given.weight, precisions
        )
        unchanged = jnp.zeros(n_trees, bool)
        if given.correction is None:
            every = jnp.int32(0), jnp.int32(n_trees), jnp.asarray(True)
            forest, residual, changed = visit(every, (forest, given.residual, unchanged))
            return Passed(forest, residual, changed, ~unchanged)

        def visit_block(span: Any, residual: Values, rest: tuple) -> tuple:
            proposed, residual, changed = visit(span, (rest[0], residual, rest[1]))
            return residual, (proposed, changed)

        residual, (proposed, changed), stands = in_blocks(
            of_blocks, n_trees, visit_block, given.residual, (forest, unchanged), given.correction
        )
        # The slots are too large to keep a copy of, so a tree that goes back is routed again.
        kept = choose(stands, replace(proposed, index=None), replace(forest, index=None))
        index = native.route(self.cells, kept.trees, changed & ~stands, proposed.index)
        return Passed(replace(kept, index=index), residual, changed & stands, stands)


def best_sampler(fields: dict[str, Any]) -> ForestSampler:
    """The native one, if it can run. Pickles name this function."""
    return (NativeForestSampler if _native.kernel() else ForestSampler)(**fields)

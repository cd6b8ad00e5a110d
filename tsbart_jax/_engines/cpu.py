"""XLA on a CPU, which is also the plain reference for the C++ kernel.

XLA's scatter and gather run one element at a time there. Comparing and adding across the runs of
cells is elementwise, so it is vectorised, and it leaves only a short sum over strips.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._engines import elimination, tables
from tsbart_jax._engines.cells import Cells, Index, Slots, knock_out
from tsbart_jax._engines.scan import run_pass
from tsbart_jax._mcmc.forest import Forest, slots_in_use
from tsbart_jax._mcmc.leaves import Factors, Precisions, contract, factor
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.trees import count, move_cells

SLOTS_PER_PASS = 4, 8, 16, 32, 64
FEW_SLOTS = 8  # up to here, a matrix-vector product for each beats one library call for all
# Below these numbers of cells, a choice of slots, or a loop over trees, costs more than it saves.
TINY, SMALL = 1024, 4096
CACHED = 2**17  # cells that fit in a core's own cache


class Cpu(Cells):
    """It visits the trees one at a time, and only the slots that each one uses."""

    _run = staticmethod(run_pass)
    _inverse_root = staticmethod(elimination.inverse_root)
    _scatter = staticmethod(tables.scatter)
    _gather = staticmethod(tables.gather)

    def forest(self, leaves: Float[Array, "tree slot rank"], index: Slots) -> Values:
        """A tree at a time."""
        zeros, trees = jnp.zeros(self.shape, jnp.float32), (leaves, index)
        return lax.scan(lambda fit, tree: (fit + self.gather(*tree), None), zeros, trees)[0]

    def level_and_shape(
        self, forest: Forest, weight: Values
    ) -> tuple[Float[Array, "#block cell"], Values]:
        """Both in one pass."""
        trees = forest.leaves, forest.index, slots_in_use(forest.trees)
        zeros = jnp.zeros(forest.index.shape[1:], jnp.float32), jnp.zeros(self.shape, jnp.float32)
        return lax.scan(
            lambda sums, tree: (self._add_level_and_shape(*sums, *tree), None), zeros, trees
        )[0]

    def _add_level_and_shape(
        self,
        level: Float[Array, "#block cell"],
        shape: Values,
        leaves: Float[Array, "slot rank"],
        index: Index,
        n_used: Int[Array, ""],
    ) -> tuple[Float[Array, "#block cell"], Values]:
        levels, shapes = leaves[:, 0] * self.basis[0, 0, 0], leaves.at[:, 0].set(0)
        return self._on_first_slots(
            lambda n: (
                level + knock_out(list(levels[:n]), index),
                shape + self.gather(shapes[:n], index),
            ),
            len(leaves),
            n_used,
        )

    def merge(self, index: Slots, merges: Bool[Array, " tree"], ends: tuple[Array, Array]) -> Slots:
        """The cells move at once."""
        return self.revise(
            lambda slots, ends: move_cells(slots, ends[0], ends[1], jnp.asarray(True)),
            merges,
            index,
            ends,
        )

    def revise(
        self, function: Callable[[Any, Any], Any], chosen: Bool[Array, " tree"], old: Any, how: Any
    ) -> Any:
        """With many cells it visits only the chosen trees, and works in place."""
        if self.size < SMALL:
            return super().revise(function, chosen, old, how)
        order = jnp.argsort(~chosen).astype(jnp.int32)

        def of_step(arrays: Any, step: Array | int) -> Any:
            return jax.tree.map(
                lambda a: lax.dynamic_index_in_dim(a, order[step], 0, False), arrays
            )

        # Each step fetches for the next: JAX 0.10 does not vectorise a pass that slices its input.
        def one_tree(step: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            every, arguments = carry
            new = function(of_step(every, step), arguments)
            every = lax.dynamic_update_index_in_dim(every, new, order[step], 0)
            return every, of_step(how, jnp.minimum(step + 1, len(order) - 1))

        return lax.fori_loop(jnp.int32(0), count(chosen), one_tree, (old, of_step(how, 0)))[0]

    def map_trees(self, function: Callable[..., Any], *by_tree: Any) -> Any:
        """A tree at a time."""
        return lax.map(lambda tree: function(*tree), by_tree)

    def gather(self, leaves: Float[Array, "slot rank"], index: Index) -> Values:
        """Every leaf's curve is worked out at every t, and each cell then chooses one."""
        if self.basis.shape[2] > 1 and len(leaves) <= FEW_SLOTS:
            options = [contract("r,rv->v", leaf, self.basis[0])[None] for leaf in leaves]
        else:
            options = list(contract("lr,brv->lbv", leaves, self.basis))
        return knock_out(options, index)

    def _on_first_slots(
        self,
        function: Callable[[int], Any],
        n_slots: int,
        n_used: Int[Array, ""],
        fewer: tuple[int, ...] = (),
    ) -> Any:
        sizes = [n for n in fewer + SLOTS_PER_PASS if n < n_slots]
        if self.size < TINY or not sizes:
            return function(n_slots)
        branches = [functools.partial(function, n) for n in (*sizes, n_slots)]
        return lax.switch(sum((n_used > n).astype(jnp.int32) for n in sizes), branches)

    def _sums(
        self,
        values: Values,
        index: Index,
        slots: Int[Array, " slot"],
        features: Float[Array, "#block feature strip"],
    ) -> Float[Array, "slot feature"]:
        if features.shape[2] > 1:
            values, index = values.reshape(1, -1), index.reshape(1, -1)
        per_block, n_strips = features.shape[2] == 1, values.shape[1] // self.stack
        slots = slots.astype(jnp.uint8)
        # With the slots first, the last product needs no transpose, which would make it a slow
        # library call. But each slot then reads all the cells, so they must fit in the cache.
        axes = "blv" if per_block and self.size > CACHED else "lbv"
        values, index = (jnp.expand_dims(a, axes.index("l")) for a in (values, index))
        slots = jnp.expand_dims(slots, (axes.index("b"), 2))
        # Written out, because XLA splits a `sum` from its input and stores the masked copies.
        partial = jnp.zeros((), jnp.float32)
        for start in range(0, values.shape[2], n_strips):
            run = slice(start, start + n_strips)
            partial += jnp.where(index[..., run] == slots, values[..., run], 0)
        if not per_block:
            if len(partial) > FEW_SLOTS:
                return contract("lv,fv->lf", partial[:, 0], features[0])
            runs = lax.optimization_barrier(partial[:, 0])
            return jnp.stack([contract("fv,v->f", features[0], run) for run in runs])
        by_block = contract(f"{axes},v->{axes[:2]}", partial, jnp.ones(n_strips, jnp.float32))
        return contract(f"{axes[:2]},bf->lf", by_block, features[..., 0])

    @classmethod
    def factor(
        cls, gram: Float[Array, "*leaf rank rank"], precisions: Precisions
    ) -> tuple[Float[Array, "*leaf rank rank"], Float[Array, "*leaf"]]:
        """A pivot at a time."""
        return factor(gram, precisions, elimination.inverse_roots)

    @classmethod
    def factor_needed(
        cls,
        gram: Float[Array, "tree candidate rank rank"],
        n_needed: Int[Array, " tree"],
        precisions: Precisions,
    ) -> Factors:
        """Most slots are free, so it lists the rest and takes them in batches that fit a cache."""
        n_trees, n_candidates, rank, _ = gram.shape
        batch = 16 * min(max(elimination.BATCH_ENTRIES // (16 * rank**2), 1), 8)
        if n_trees * n_candidates <= batch:
            return super().factor_needed(gram, n_needed, precisions)
        return elimination.factor_in_batches(gram, n_needed, precisions, batch)

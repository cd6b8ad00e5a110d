"""Every pass over the data: sums by leaf, and leaf curves gathered back into cells.

Cells form a two-dimensional array, and come in *strips* of `stack` cells that share a value of t.

- Usually each row is a block with one t, made of `stack` runs; `basis` is (block, rank, 1). In a
  panel the blocks also share their covariates, so the bins and the slots have a single row.
- With few cells per t, the rows are the runs and each column a strip; `basis` is (1, rank, strip).

XLA's scatter and gather run one element at a time on a CPU. Comparing and adding across the runs
is elementwise, so it is vectorised, and it leaves only a short sum over strips.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt, UInt8

from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._model.trees import choose, count

Index = UInt8[Array, "#block cell"]

SLOTS_PER_PASS = 4, 8, 16, 32, 64
FEWER_SLOTS, MANY_CELLS = (2, 3), 2**13  # more passes to compile pay only with many cells
FEW_SLOTS = 8  # up to here, a matrix-vector product for each beats one library call for all
# Below these numbers of cells, a choice of slots, or a loop over trees, costs more than it saves.
TINY, SMALL = 1024, 4096
CACHED = 2**17  # cells that fit in a core's own cache
LONG_ROW = 2**12
DEVICE_BATCH = 2**20  # values that are stored for all the trees in flight at once
SLOTS_HELD = 16  # about how many values an accelerator stores for a tree and a value of t
SUMS_AT_ONCE = 4  # results of one reduction; with more, a GPU stores the masked copies


def contract(subscripts: str, *operands: Array) -> Array:
    """`einsum` in true float32: accelerators would otherwise round to TF32 or bfloat16."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


class Cells(Shards):
    """Binned covariates (column, block or 1, cell) and the basis (block, rank, strip or 1)."""

    bins: UInt[Any, "column #block cell"]
    basis: Float[Any, "#block rank strip"]
    stack: int = eqx.field(static=True)
    hardware: str = eqx.field(static=True, default="cpu")  # or "gpu" or "tpu"

    @property
    def accelerator(self) -> bool:
        """Whether each kernel costs a launch, so that few large ones beat many small ones."""
        return self.hardware != "cpu"

    @property
    def shape(self) -> tuple[int, int]:
        """Of an array with a value for each cell."""
        return max(len(self.basis), self.bins.shape[1]), self.bins.shape[2]

    @property
    def size(self) -> int:
        """The number of cells in this shard, padding included."""
        return self.shape[0] * self.shape[1]

    def revise(
        self, function: Callable[[Any, Any], Any], chosen: Bool[Array, " tree"], old: Any, how: Any
    ) -> Any:
        """`old`, with `function(old, how)` in place of each chosen tree's part.

        A CPU with many cells visits only the chosen trees, and works in place. Otherwise the trees
        are vectorised, in batches that bound the memory. Revise one array per call: given two, XLA
        cannot order the reads and the writes, and copies all the trees at every step.
        """
        if self.accelerator or self.size < SMALL:
            return choose(chosen, self.each_tree(function, old, how), old)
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

    def each_tree(self, function: Callable[..., Any], *by_tree: Any) -> Any:
        """`vmap` over the trees, in batches that bound the memory."""
        n_trees = len(jax.tree.leaves(by_tree)[0])
        if (batch := self._batch(n_trees)) == n_trees:
            return jax.vmap(function)(*by_tree)
        return lax.map(lambda arguments: function(*arguments), by_tree, batch_size=batch)

    def _batch(self, n_trees: int) -> int:
        """A divisor, which spares compiling a remainder. An accelerator stores nothing by cell."""
        held = (
            SLOTS_HELD * self.basis.size // self.basis.shape[1] if self.accelerator else self.size
        )
        if self.hardware == "tpu" and self.bins.shape[1] < len(self.basis):
            held += SLOTS_HELD * self.shape[1] // 4  # a panel's masks, which its blocks share
        most = min(max(DEVICE_BATCH // held, 1), n_trees)
        return max(size for size in range(1, most + 1) if n_trees % size == 0)

    def grams(
        self, weight: Values
    ) -> Callable[[Index, Int[Array, " slot"]], Float[Array, "slot rank rank"]]:
        """A function for Phi' diag(weight) Phi over this shard's cells in each of some slots."""
        rank = self.basis.shape[1]
        products = self.basis[:, :, None] * self.basis[:, None]
        products = products.reshape(len(products), rank**2, -1)
        return lambda index, slots: self._sums(weight, index, slots, products).reshape(
            -1, rank, rank
        )

    def first_grams(self, weight: Values, n_slots: int) -> Callable[[Index, Int[Array, ""]], Array]:
        """As `grams`, for all the slots of a tree that uses only its first few."""
        grams = self.grams(weight)

        def first(index: Index, n: int) -> Array:
            return jnp.pad(
                grams(index, jnp.arange(n, dtype=jnp.int32)), ((0, n_slots - n), (0, 0), (0, 0))
            )

        return lambda index, n_used: self._on_first_slots(
            functools.partial(first, index), n_slots, n_used
        )

    def leaf_sums(
        self, values: Values, index: Index, n_slots: int, n_used: Int[Array, ""]
    ) -> Float[Array, "slot rank"]:
        """Phi' values for each slot, over all shards. No cell has a slot from `n_used` on."""

        def first(n: int) -> Array:
            sums = self._sums(values, index, jnp.arange(n, dtype=jnp.int32), self.basis)
            return jnp.pad(sums, ((0, n_slots - n), (0, 0)))

        fewer = FEWER_SLOTS * (self.size >= MANY_CELLS)
        return self.across_shards(self._on_first_slots(first, n_slots, n_used, fewer))

    @property
    def n_pieces(self) -> int:
        """Of a block. A GPU takes two kernels to sum a long row, so that is summed run by run."""
        long_rows = self.basis.shape[2] == 1 and self.shape[1] > LONG_ROW
        return self.stack if long_rows and self.hardware == "gpu" else 1

    def by_piece(
        self, values: Values, index: Index, slots: Int[Array, " slot"]
    ) -> Float[Array, "slot piece"]:
        """This shard's sums in pieces with one t. An accelerator never stores the masked copies."""
        if self.n_pieces > 1:
            values, index = (a.reshape(len(a), self.n_pieces, -1) for a in (values, index))
        axes = (values.ndim - 1,) if self.basis.shape[2] == 1 else (0,)
        masked = [jnp.where(index == slot, values, 0) for slot in slots.astype(jnp.uint8)]
        # XLA makes one kernel of these reductions, which reads each cell once for all the slots.
        sums = [
            total
            for start in range(0, len(masked), SUMS_AT_ONCE)
            for total in _sum_each(masked[start : start + SUMS_AT_ONCE], axes)
        ]
        return jnp.stack(sums).reshape(len(slots), -1)

    def at_pieces(
        self, features: Float[Array, "#block feature #strip"]
    ) -> Float[Array, "piece feature"]:
        """With the pieces on the first axis."""
        each = features[..., 0] if features.shape[2] == 1 else features[0].T
        return jnp.repeat(each, self.n_pieces, axis=0)

    def subtract(
        self,
        values: Values,
        weight: Values,
        leaves: Float[Array, "slot rank"],
        index: Index,
        n_used: Int[Array, ""],
    ) -> Values:
        """`values` less the weight times each cell's leaf curve."""
        return self._on_first_slots(
            lambda n: values - weight * self.gather(leaves[:n], index), len(leaves), n_used
        )

    def gather(self, leaves: Float[Array, "slot rank"], index: Index) -> Values:
        """Each cell's leaf curve at the cell's t."""
        if self.hardware == "gpu" and len(index) == len(self.basis):  # this saves a kernel
            by_cell = leaves.at[index].get(mode="promise_in_bounds")
            return (by_cell * self.basis.swapaxes(1, 2)).sum(2)
        if self.accelerator:
            return _knock_out(list(lax.optimization_barrier(self._curves(leaves))), index)
        if self.basis.shape[2] > 1 and len(leaves) <= FEW_SLOTS:
            options = [contract("r,rv->v", leaf, self.basis[0])[None] for leaf in leaves]
        else:
            options = list(contract("lr,brv->lbv", leaves, self.basis))
        return _knock_out(options, index)

    def level_and_shape(
        self,
        leaves: Float[Array, "tree slot rank"],
        index: UInt8[Array, "tree #block cell"],
        n_used: Int[Array, " tree"],
    ) -> tuple[Float[Array, "#block cell"], Values]:
        """A forest's first coefficient, whose basis is a constant, and its others apart."""
        if self.accelerator:
            levels = leaves[..., 0, None, None] * self.basis[0, 0, 0]
            shapes = jnp.where(jnp.arange(leaves.shape[2]) > 0, leaves, 0)
            return jax.vmap(self._look_up)(levels, index).sum(0), self.forest(shapes, index)
        zeros = jnp.zeros(index.shape[1:], jnp.float32), jnp.zeros(self.shape, jnp.float32)
        return lax.scan(
            lambda sums, tree: (self._add_level_and_shape(*sums, *tree), None),
            zeros,
            (leaves, index, n_used),
        )[0]

    def forest(
        self, leaves: Float[Array, "tree slot rank"], index: UInt8[Array, "tree #block cell"]
    ) -> Values:
        """The sum of all the trees' curves."""
        zeros = jnp.zeros(self.shape, jnp.float32)
        if not self.accelerator:
            trees = leaves, index
            return lax.scan(lambda fit, tree: (fit + self.gather(*tree), None), zeros, trees)[0]
        batch = self._batch(len(leaves))

        def add_batch(number: Array | int, fit: Values) -> Values:
            some = (lax.dynamic_slice_in_dim(a, number * batch, batch) for a in (leaves, index))
            curves = lax.optimization_barrier(jax.vmap(self._curves)(next(some)))
            return fit + jax.vmap(self._look_up)(curves, next(some)).sum(0)

        if batch == len(leaves):
            return add_batch(0, zeros)
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(leaves) // batch), add_batch, zeros)

    def _curves(self, leaves: Float[Array, "slot rank"]) -> Float[Array, "slot #block strip"]:
        """Each leaf's curve at each value of t, written out so that it needs no reduction."""
        terms = (leaves[:, None, k, None] * self.basis[None, :, k] for k in range(leaves.shape[1]))
        return functools.reduce(jnp.add, terms)

    def _look_up(
        self, curves: Float[Array, "slot #block #strip"], index: Index
    ) -> Float[Array, "#block cell"]:
        """A TPU gathers slowly, and pads what it gathers to 128 floats, so it selects instead."""
        if self.hardware == "tpu":
            return _knock_out(list(curves), index)
        return jnp.take_along_axis(curves, index[None], 0, mode="promise_in_bounds")[0]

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
                level + _knock_out(list(levels[:n]), index),
                shape + self.gather(shapes[:n], index),
            ),
            len(leaves),
            n_used,
        )

    def _on_first_slots(
        self,
        function: Callable[[int], Any],
        n_slots: int,
        n_used: Int[Array, ""],
        fewer: tuple[int, ...] = (),
    ) -> Any:
        """`function(n)` for some n of at least `n_used`: most trees use only their first slots."""
        sizes = [n for n in fewer + SLOTS_PER_PASS if n < n_slots]
        if self.accelerator or self.size < TINY or not sizes:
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
        if self.accelerator:
            return contract(
                "lv,vf->lf", self.by_piece(values, index, slots), self.at_pieces(features)
            )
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


def _sum_each(arrays: list[Array], axes: tuple[int, ...]) -> list[Array]:
    zeros = [np.float32(0)] * len(arrays)
    return lax.reduce(arrays, zeros, lambda a, b: list(map(lax.add, a, b)), axes)


def _knock_out(options: list[Array], index: Index) -> Array:
    """Each cell's option, by rounds on the bits of its slot number."""
    bit = 1
    while len(options) > 1:
        odd = index & bit > 0
        pairs = zip(options[::2], options[1::2], strict=False)
        bye = options[-1:] if len(options) % 2 else []
        options, bit = [jnp.where(odd, b, a) for a, b in pairs] + bye, 2 * bit
    return options[0]

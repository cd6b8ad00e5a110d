"""Every pass over the data: sums by leaf, and leaf curves gathered back into cells.

Cells form a two-dimensional array, and come in *strips* of `stack` cells that share a value of t.

- Usually each row is a block with one t, made of `stack` runs; `basis` is (block, 1, rank). In a
  panel the blocks also share their covariates, so the bins and the slots have a single row.
- With few cells per t, the rows are the runs and each column a strip; `basis` is (1, strip, rank).

XLA's scatter and gather run one element at a time on a CPU. Comparing and adding across the runs
is elementwise, so it is vectorised, and it leaves only a short sum over strips.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key, UInt, UInt8

from tsbart_jax._model.trees import choose, count

Values = Float[Array, "block cell"]
Index = UInt8[Array, "#block cell"]

SLOTS_PER_PASS = 4
# Below these numbers of cells, a loop over slots, or over trees, costs more than it saves.
TINY, SMALL = 1024, 4096
CACHED = 2**17  # cells that fit in a core's own cache
DEVICE_BATCH = 2**24  # cells times trees in flight at once


def contract(subscripts: str, *operands: Array) -> Array:
    """`einsum` in true float32: accelerators would otherwise round to TF32 or bfloat16."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


class Cells(eqx.Module):
    """Binned covariates (column, block or 1, cell) and the basis (block, strip or 1, rank)."""

    bins: UInt[Any, "column #block cell"]
    basis: Float[Any, "#block strip rank"]
    stack: int = eqx.field(static=True)
    matmul: bool = eqx.field(static=True, default=False)
    axis_name: str | None = eqx.field(static=True, default=None)

    @property
    def size(self) -> int:
        """The number of cells in this shard, padding included."""
        return max(len(self.basis), self.bins.shape[1]) * self.bins.shape[2]

    def across_shards(self, values: Any) -> Any:
        """The sum over the devices that share the rows."""
        return values if self.axis_name is None else lax.psum(values, self.axis_name)

    def total(self, values: Float[Array, "..."]) -> Float[Array, ""]:
        """The sum over all cells of all shards."""
        return self.across_shards(values.sum())

    def local_key(self, key: Key[Array, ""]) -> Key[Array, ""]:
        """A key that differs between shards."""
        if self.axis_name is None:
            return key
        return jax.random.fold_in(key, lax.axis_index(self.axis_name))

    def revise(
        self, function: Callable[[Any, Any], Any], chosen: Bool[Array, " tree"], old: Any, how: Any
    ) -> Any:
        """`old`, with `function(old, how)` in place of each chosen tree's part.

        A CPU with many cells visits only the chosen trees, and works in place. Otherwise the trees
        are vectorised, in batches that bound the memory. Revise one array per call: given two, XLA
        cannot order the reads and the writes, and copies all the trees at every step.
        """
        if self.matmul or self.size < SMALL:
            most = min(max(DEVICE_BATCH // self.size, 1), len(chosen))
            # A batch that divides the trees spares compiling a remainder.
            batch = max(size for size in range(1, most + 1) if len(chosen) % size == 0)
            if batch == len(chosen):
                return choose(chosen, jax.vmap(function)(old, how), old)
            return choose(
                chosen, lax.map(lambda a: function(*a), (old, how), batch_size=batch), old
            )
        order = jnp.argsort(~chosen).astype(jnp.int32)

        def part(arrays: Any, step: Array | int) -> Any:
            return jax.tree.map(
                lambda a: lax.dynamic_index_in_dim(a, order[step], 0, False), arrays
            )

        # Each step fetches for the next: JAX 0.10 does not vectorise a pass that slices its input.
        def one_tree(step: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            every, own = carry
            new = function(part(every, step), own)
            every = lax.dynamic_update_index_in_dim(every, new, order[step], 0)
            return every, part(how, jnp.minimum(step + 1, len(order) - 1))

        return lax.fori_loop(jnp.int32(0), count(chosen), one_tree, (old, part(how, 0)))[0]

    def grams(
        self, weight: Values, index: Index, slots: Int[Array, " slot"]
    ) -> Float[Array, "slot rank rank"]:
        """Phi' diag(weight) Phi over this shard's cells in each of `slots`."""
        rank = self.basis.shape[-1]
        products = self.basis[..., :, None] * self.basis[..., None, :]
        sums = self._sums(weight, index, slots, products.reshape(*self.basis.shape[:2], -1))
        return sums.reshape(-1, rank, rank)

    def leaf_sums(
        self, values: Values, index: Index, n_slots: int, n_used: Int[Array, ""]
    ) -> Float[Array, "slot rank"]:
        """Phi' values for each slot, over all shards. No cell has a slot from `n_used` on."""
        step = self._slots_per_pass(n_slots)
        slots = jnp.arange(step, dtype=jnp.int32)
        if step == n_slots:
            return self.across_shards(self._sums(values, index, slots, self.basis))

        def one_pass(number: Array, sums: Array) -> Array:
            part = self._sums(values, index, slots + number * step, self.basis)
            return lax.dynamic_update_slice_in_dim(sums, part, number * step, 0)

        empty = jnp.zeros((n_slots, self.basis.shape[-1]), jnp.float32)
        return self.across_shards(lax.fori_loop(jnp.int32(0), -(-n_used // step), one_pass, empty))

    def subtract(
        self,
        values: Values,
        weight: Values,
        leaves: Float[Array, "slot rank"],
        index: Index,
        n_used: Int[Array, ""],
    ) -> Values:
        """`values` less the weight times each cell's leaf curve."""
        step = self._slots_per_pass(len(leaves))
        if step == len(leaves):
            return values - weight * self.gather(leaves, index)

        def one_pass(number: Array, values: Array) -> Array:
            part = lax.dynamic_slice_in_dim(leaves, number * step, step)
            offset = index - (number * step).astype(jnp.uint8)
            return values - weight * jnp.where(offset < step, self.gather(part, offset), 0)

        return lax.fori_loop(jnp.int32(0), -(-n_used // step), one_pass, values)

    def gather(self, leaves: Float[Array, "slot rank"], index: Index) -> Values:
        """Each cell's leaf curve at the cell's t."""
        curves = contract("lr,bvr->lbv", leaves, self.basis)
        options, bit = list(curves), 1
        while len(options) > 1:  # a knock-out on the bits of the slot number
            odd = index & bit > 0
            pairs = zip(options[::2], options[1::2], strict=False)
            bye = options[-1:] if len(options) % 2 else []
            options, bit = [jnp.where(odd, b, a) for a, b in pairs] + bye, 2 * bit
        return options[0]

    def _slots_per_pass(self, n_slots: int) -> int:
        """Most trees use only their first few slots, and a large pass should skip the rest."""
        whole = self.matmul or self.size < TINY or n_slots % SLOTS_PER_PASS
        return n_slots if whole else SLOTS_PER_PASS

    def _sums(
        self,
        values: Values,
        index: Index,
        slots: Int[Array, " slot"],
        features: Float[Array, "#block strip feature"],
    ) -> Float[Array, "slot feature"]:
        if features.shape[1] > 1:
            values, index = values.reshape(1, -1), index.reshape(1, -1)
        per_block, n_strips = features.shape[1] == 1, values.shape[1] // self.stack
        slots = slots.astype(jnp.uint8)
        if self.matmul:
            one_hot = (index[:, None] == slots[None, :, None]).astype(jnp.float32)
            if per_block:
                by_block = contract("blc,bc->bl", one_hot, values)
                return contract("bl,bf->lf", by_block, features[:, 0])
            per_cell = values[..., None] * jnp.tile(features, (1, self.stack, 1))
            return contract("blc,bcf->lf", one_hot, per_cell)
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
            return contract("lv,vf->lf", partial[:, 0], features[0])
        by_block = contract(f"{axes},v->{axes[:2]}", partial, jnp.ones(n_strips, jnp.float32))
        return contract(f"{axes[:2]},bf->lf", by_block, features[:, 0])

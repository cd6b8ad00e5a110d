"""XLA on a GPU or a TPU, where each kernel costs a launch and few large ones beat many small."""

import abc
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._engines import blocked, tables
from tsbart_jax._engines.cells import Cells, Index, Slots, Square, knock_out
from tsbart_jax._engines.unrolled import count_turns, run_unrolled
from tsbart_jax._mcmc.forest import Forest, Unmerged
from tsbart_jax._mcmc.leaves import Precisions, contract, factor
from tsbart_jax._mcmc.shards import Values

LONG_ROW = 2**12
SLOTS_HELD = 16  # about how many values are stored for a tree and a value of t
SUMS_AT_ONCE = 4  # results of one reduction; with more, a GPU stores the masked copies
RUN = 2**13  # rows, which take 4 MB once a TPU has padded them


class Accelerator(Cells):
    """It works on all the trees at once wherever it can, and stores nothing by tree and cell."""

    unrolls: ClassVar[bool] = True
    most_fused_rank: ClassVar[int] = 24  # above this, the algebra takes too long to compile
    slides_every: ClassVar[int] = 8
    n_revisits: ClassVar[int] = 1
    rescales_every: ClassVar[int] = 8
    bytes_per_cell: ClassVar[float] = 150.0
    draw_copies: ClassVar[int] = 1

    _run = staticmethod(run_unrolled)
    _scatter = staticmethod(tables.scatter_by_comparing)
    _gather = staticmethod(tables.gather_by_comparing)

    def n_tested_blocks(self, n_trees: int) -> int:
        """Each turn of its loop is a block."""
        return count_turns(n_trees)

    def forest(self, leaves: Float[Array, "tree slot rank"], index: Slots) -> Values:
        """In batches of trees."""
        zeros = jnp.zeros(self.shape, jnp.float32)
        batch = self._batch(len(leaves))

        def add_batch(number: Array | int, fit: Values) -> Values:
            some = (lax.dynamic_slice_in_dim(a, number * batch, batch) for a in (leaves, index))
            curves = lax.optimization_barrier(jax.vmap(self._curves)(next(some)))
            return fit + jax.vmap(self._look_up)(curves, next(some)).sum(0)

        if batch == len(leaves):
            return add_batch(0, zeros)
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(leaves) // batch), add_batch, zeros)

    def level_and_shape(
        self, forest: Forest, weight: Values
    ) -> tuple[Float[Array, "#block cell"], Values]:
        """The level needs no basis."""
        leaves, index = forest.leaves, forest.cell_slots
        levels = leaves[..., 0, None, None] * self.basis[0, 0, 0]
        shapes = jnp.where(jnp.arange(leaves.shape[2]) > 0, leaves, 0)
        return jax.vmap(self._look_up)(levels, index).sum(0), self.forest(shapes, index)

    def slot_cache(self, index: Slots) -> Unmerged:
        """With no cell left to move."""
        nowhere = jnp.zeros(len(index), jnp.uint8)
        return Unmerged(index, nowhere, nowhere)

    def merge(
        self, index: Slots, merges: Bool[Array, " tree"], ends: tuple[Array, Array]
    ) -> Unmerged:
        """The cells move when their slots are next read. Elsewhere the two ends are equal."""
        return Unmerged(index, *(end.astype(jnp.uint8) for end in ends))

    @property
    def _held_per_tree(self) -> int:
        return SLOTS_HELD * self.basis.size // self.basis.shape[1]

    @property
    def n_pieces(self) -> int:
        """Into how many pieces each block is cut, to be summed."""
        return 1

    def by_piece(
        self, values: Values, index: Index, slots: Int[Array, " slot"]
    ) -> Float[Array, "slot piece"]:
        """This shard's sums in pieces with one t. The masked copies are never stored."""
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

    def gather(self, leaves: Float[Array, "slot rank"], index: Index) -> Values:
        """Each cell chooses among the leaves' curves."""
        return knock_out(list(lax.optimization_barrier(self._curves(leaves))), index)

    def _curves(self, leaves: Float[Array, "slot rank"]) -> Float[Array, "slot #block strip"]:
        """Each leaf's curve at each value of t, written out so that it needs no reduction."""
        terms = (leaves[:, None, k, None] * self.basis[None, :, k] for k in range(leaves.shape[1]))
        return functools.reduce(jnp.add, terms)

    @abc.abstractmethod
    def _look_up(
        self, curves: Float[Array, "slot #block #strip"], index: Index
    ) -> Float[Array, "#block cell"]: ...

    def _sums(
        self,
        values: Values,
        index: Index,
        slots: Int[Array, " slot"],
        features: Float[Array, "#block feature strip"],
    ) -> Float[Array, "slot feature"]:
        return contract("lv,vf->lf", self.by_piece(values, index, slots), self.at_pieces(features))

    @classmethod
    def factor(
        cls, gram: Float[Array, "*leaf rank rank"], precisions: Precisions
    ) -> tuple[Float[Array, "*leaf rank rank"], Float[Array, "*leaf"]]:
        """A few pivots at a time."""
        return factor(gram, precisions, blocked.inverse_root)

    @staticmethod
    def _inverse_root(matrix: Square, floor: Float[Array, " rank"]) -> tuple[Square, Array]:
        inverse, log_det = blocked.inverse_root(matrix[..., None], floor[:, None])
        return inverse[..., 0], log_det[0]


class Gpu(Accelerator):
    """It fuses a gather into whatever reads it."""

    slot_copies: ClassVar[float] = 1.6
    slides_every: ClassVar[int] = 5  # more would give more effective draws, but too many kernels

    @property
    def n_pieces(self) -> int:
        """It would take two kernels to sum a long row, so that is summed run by run."""
        return self.stack if self.basis.shape[2] == 1 and self.shape[1] > LONG_ROW else 1

    def gather(self, leaves: Float[Array, "slot rank"], index: Index) -> Values:
        """Outside a panel, looking up the coefficients saves a kernel."""
        if len(index) != len(self.basis):
            return super().gather(leaves, index)
        by_cell = leaves.at[index].get(mode="promise_in_bounds")
        return (by_cell * self.basis.swapaxes(1, 2)).sum(2)

    def _look_up(
        self, curves: Float[Array, "slot #block #strip"], index: Index
    ) -> Float[Array, "#block cell"]:
        return jnp.take_along_axis(curves, index[None], 0, mode="promise_in_bounds")[0]


class Tpu(Accelerator):
    """It gathers slowly, and pads what it gathers to 128 floats.

    So it selects among the slots, and takes the rows of a table a run at a time.
    """

    slot_copies: ClassVar[float] = 2.3
    pads_to_tiles: ClassVar[bool] = True

    @property
    def _held_per_tree(self) -> int:
        in_panel = self.bins.shape[1] < len(self.basis)  # whose blocks share their masks
        return super()._held_per_tree + in_panel * (SLOTS_HELD * self.shape[1] // 4)

    def _look_up(
        self, curves: Float[Array, "slot #block #strip"], index: Index
    ) -> Float[Array, "#block cell"]:
        return knock_out(list(curves), index)

    @staticmethod
    def take_rows(
        table: Float[Array, "row column"], index: Int[Array, "*item"]
    ) -> Float[Array, "*item column"]:
        """With the items on the last axis."""
        runs = lax.map(lambda run: table[run].T.ravel(), _in_runs(index.ravel()))
        columns = (
            runs.reshape(len(runs), table.shape[1], -1).swapaxes(0, 1).reshape(table.shape[1], -1)
        )
        return columns[:, : index.size].T.reshape(*index.shape, -1)

    @staticmethod
    def add_rows(
        rows: Float[Array, "*item column"], index: Int[Array, "*item"], n_rows: int
    ) -> Float[Array, "row column"]:
        """With the items on the last axis."""
        zeros = jnp.zeros((n_rows, rows.shape[-1]), jnp.float32)

        def add_run(sums: Array, run: tuple[Array, list[Array]]) -> tuple[Array, None]:
            return sums.at[run[0]].add(jnp.stack(run[1], 1), mode="promise_in_bounds"), None

        columns = [_in_runs(rows[..., k].ravel()) for k in range(rows.shape[-1])]
        return lax.scan(add_run, zeros, (_in_runs(index.ravel()), columns))[0]


def _in_runs(values: Array) -> Array:
    """The last run is filled with zeros."""
    size = min(RUN, len(values))
    return jnp.pad(values, (0, -len(values) % size)).reshape(-1, size)


def _sum_each(arrays: list[Array], axes: tuple[int, ...]) -> list[Array]:
    zeros = [np.float32(0)] * len(arrays)
    return lax.reduce(arrays, zeros, lambda a, b: list(map(lax.add, a, b)), axes)

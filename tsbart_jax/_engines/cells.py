"""The interface of an engine: every pass over the cells, and the algebra that goes with it.

Cells form a two-dimensional array, and come in *strips* of `stack` cells that share a value of t.

- Usually each row is a block with one t, made of `stack` runs; `basis` is (block, rank, 1). In a
  panel the blocks also share their covariates, so the bins and the slots have a single row.
- With few cells per t, the rows are the runs and each column a strip; `basis` is (1, rank, strip).

An engine is a subclass of `Cells`. An update is written once against these methods, and an engine
may replace the whole of it with a fused `twin` of its own.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt, UInt8

from tsbart_jax._engines.tables import N_CODES, ByCell, ByCode, Codes, Tables, by_profile
from tsbart_jax._mcmc.forest import Forest, Pass, Passed, Unmerged, slots_in_use
from tsbart_jax._mcmc.leaves import RIDGE, Factors, Precisions, contract, times, transpose_times
from tsbart_jax._mcmc.likelihood import Correction
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional, Streams
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._model.rules import TreePrior
from tsbart_jax._model.trees import Trees, choose

Index = UInt8[Array, "#block cell"]
Slots = UInt8[Array, "tree #block cell"]
Square = Float[Array, "rank rank"]

FEWER_SLOTS, MANY_CELLS = (2, 3), 2**13  # more passes to compile pay only with many cells
# Prepares one kind of change to every tree, from a stream and then the arguments of `run_move`.
Move = Callable[..., Pass]
DEVICE_BATCH = 2**20  # values that are stored for all the trees in flight at once


class Cells(Shards):
    """Binned covariates (column, block or 1, cell) and the basis (block, rank, strip or 1)."""

    bins: UInt[Any, "column #block cell"]
    basis: Float[Any, "#block rank strip"]
    stack: int = eqx.field(static=True)

    name: ClassVar[str] = "xla"  # as `engine_` gives it
    plain_shards: ClassVar[type[Shards]] = Shards  # with its twins, for what needs no cells
    unrolls: ClassVar[bool] = False  # whether a short loop is better written out
    most_fused_rank: ClassVar[int] = 0  # up to which a move's algebra is better written out
    slides_every: ClassVar[int] = 2  # a sweep slides a cut in one of so many trees
    n_revisits: ClassVar[int] = 2  # of the heavy trees, in a sweep
    few_cells: ClassVar[int] = 0  # below which XLA's own passes are a small part of a cheap sweep
    # A running lane's memory: its bytes for each cell, how many copies it has of the kept draws and
    # of the cells' slots, and whether its small matrices are padded to tiles.
    bytes_per_cell: ClassVar[float] = 100.0
    draw_copies: ClassVar[int] = 2
    slot_copies: ClassVar[float] = 2.0
    pads_to_tiles: ClassVar[bool] = False

    @staticmethod
    def build() -> str:
        """What a compiled program depends on, besides the package's own code."""
        return ""

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of an array that has a value for each cell."""
        return max(len(self.basis), self.bins.shape[1]), self.bins.shape[2]

    @property
    def size(self) -> int:
        """The number of cells in this shard, padding included."""
        return self.shape[0] * self.shape[1]

    @property
    def rescales_every(self) -> int:
        """Sweeps between rescalings of a level and a shape, each of which takes two more passes.

        With few cells that is cheap, and the scales are then what holds the chain back.
        """
        return 1 if self.size < 2**13 else 2 if self.size < 2**16 else 8

    # Whole forests

    def run_move(
        self,
        move: Move,
        streams: Streams,
        forest: Forest,
        prior: TreePrior,
        given: Conditional,
        precisions: Precisions,
    ) -> Passed:
        """Make one move on every tree in turn."""
        prepared = move(next(streams), forest, self, prior, given.weight, precisions)
        new, residual, stands = self._run(next(streams), prepared, given.residual, given.correction)
        rules = zip(*map(jax.tree.leaves, (forest.trees, new.trees)), strict=True)
        changed = functools.reduce(jnp.logical_or, [a != b for a, b in rules]).any(1)
        return Passed(new, residual, changed, stands)

    def run_on_some(
        self,
        numbers: Int[Array, " some"],
        move: Move,
        streams: Streams,
        forest: Forest,
        prior: TreePrior,
        given: Conditional,
        precisions: Precisions,
    ) -> tuple[Forest, Values]:
        """Make one move on each of these trees, as a small forest of their own."""
        some, theirs = jax.tree.map(lambda a: a[numbers] if a.ndim else a, (forest, precisions))
        some, residual, *_ = self.run_move(move, streams, some, prior, given, theirs)
        whole = jax.tree.map(lambda a, b: a.at[numbers].set(b, unique_indices=True), forest, some)
        return whole, residual

    @staticmethod
    @abc.abstractmethod
    def _run(
        stream: Stream, move: Pass, residual: Values, correction: Correction | None
    ) -> tuple[Forest, Values, Bool[Array, " tree"]]: ...

    def n_tested_blocks(self, n_trees: int) -> int | None:
        """How many blocks a correction tests, if that is not the number that it asks for."""
        return None

    def value(self, forest: Forest) -> Values:
        """The sum of the forest's trees."""
        return self.forest(forest.leaves, forest.cell_slots)

    @abc.abstractmethod
    def forest(self, leaves: Float[Array, "tree slot rank"], index: Slots) -> Values:
        """The sum of any trees' curves."""

    @abc.abstractmethod
    def level_and_shape(
        self, forest: Forest, weight: Values
    ) -> tuple[Float[Array, "#block cell"], Values]:
        """A forest's first coefficient, whose basis is a constant, and its others apart.

        An engine may leave out the cells that have no weight.
        """

    def forest_grams(self, forest: Forest, weight: Values) -> Float[Array, "tree slot rank rank"]:
        """Phi' diag(weight) Phi over each leaf's cells, in all the shards."""
        grams, n_used = self.first_grams(weight, forest.leaves.shape[1]), slots_in_use(forest.trees)
        return self.across_shards(self.map_trees(grams, forest.cell_slots, n_used))

    def route(self, trees: Trees) -> Slots | Unmerged:
        """`Forest.index`, found afresh."""
        return self.slot_cache(lax.map(lambda tree: tree.route(self.bins), trees))

    def slot_cache(self, index: Slots) -> Slots | Unmerged:
        """`Forest.index` for these slots."""
        return index

    @abc.abstractmethod
    def merge(
        self, index: Slots, merges: Bool[Array, " tree"], ends: tuple[Array, Array]
    ) -> Slots | Unmerged:
        """`Forest.index`, once each tree that merges has moved its cells between these slots."""

    def revise(
        self, function: Callable[[Any, Any], Any], chosen: Bool[Array, " tree"], old: Any, how: Any
    ) -> Any:
        """`old`, with `function(old, how)` in place of each chosen tree's part.

        Revise one array per call: given two, XLA on a CPU cannot order the reads and the writes,
        and copies all the trees at every step.
        """
        return choose(chosen, self.each_tree(function, old, how), old)

    def each_tree(self, function: Callable[..., Any], *by_tree: Any) -> Any:
        """`vmap` over the trees, in batches that bound the memory."""
        n_trees = len(jax.tree.leaves(by_tree)[0])
        if (batch := self._batch(n_trees)) == n_trees:
            return jax.vmap(function)(*by_tree)
        return lax.map(lambda arguments: function(*arguments), by_tree, batch_size=batch)

    def map_trees(self, function: Callable[..., Any], *by_tree: Any) -> Any:
        """The same, for work whose length differs between trees."""
        return self.each_tree(function, *by_tree)

    def _batch(self, n_trees: int) -> int:
        """The batch's size divides the number of trees, which spares compiling a remainder."""
        most = min(max(DEVICE_BATCH // self._held_per_tree, 1), n_trees)
        return max(size for size in range(1, most + 1) if n_trees % size == 0)

    @property
    def _held_per_tree(self) -> int:
        return self.size

    # One tree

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

    @abc.abstractmethod
    def gather(self, leaves: Float[Array, "slot rank"], index: Index) -> Values:
        """Each cell's leaf curve at the cell's t."""

    def _on_first_slots(
        self,
        function: Callable[[int], Any],
        n_slots: int,
        n_used: Int[Array, ""],
        fewer: tuple[int, ...] = (),
    ) -> Any:
        """`function(n)` for some n of at least `n_used`: most trees use only their first slots."""
        return function(n_slots)

    @abc.abstractmethod
    def _sums(
        self,
        values: Values,
        index: Index,
        slots: Int[Array, " slot"],
        features: Float[Array, "#block feature strip"],
    ) -> Float[Array, "slot feature"]:
        """For each slot, the sum over this shard's cells of the values times the features."""

    # Functions of one column each

    @classmethod
    def table_sums(cls, tables: Tables, values: ByCell) -> Float[Array, " function"]:
        """For each function, the sum over this shard's cells of the values times the function."""
        return (tables.values * cls.sum_by_code(tables.codes, values, N_CODES)[tables.column]).sum(
            1
        )

    @classmethod
    def table_values(cls, tables: Tables, coefficients: Float[Array, " function"]) -> ByCell:
        """In each cell, the sum of the functions times their coefficients."""
        columns = jnp.arange(len(tables.codes), dtype=jnp.int32)[:, None]
        by_column = jnp.where(tables.column[None] == columns, coefficients[None], 0)
        return cls._gather(tables.codes, contract("jk,kc->jc", by_column, tables.values))

    @classmethod
    def table_gram(cls, tables: Tables, weight: ByCell) -> Float[Array, "function function"]:
        """The weighted sum over this shard's cells of each pair of functions' product."""

        def row(function: tuple[Array, Array]) -> Array:
            codes = lax.dynamic_slice_in_dim(tables.codes, function[0], 1)
            return cls.table_sums(tables, weight * cls._gather(codes, function[1][None]))

        gram = lax.map(row, (tables.column, tables.values))
        return (gram + gram.T) / 2

    @classmethod
    def sum_by_code(cls, codes: Codes, values: Float[Array, "_ cell"], n_codes: int) -> ByCode:
        """For each column, the sum of the values of this shard's cells that have each code."""
        return cls._scatter(codes, by_profile(codes, values), n_codes)

    @staticmethod
    @abc.abstractmethod
    def _scatter(codes: Codes, values: ByCell, n_codes: int) -> ByCode: ...

    @staticmethod
    @abc.abstractmethod
    def _gather(codes: Codes, by_code: ByCode) -> ByCell: ...

    # Small algebra, and rows of a table

    @classmethod
    @abc.abstractmethod
    def factor(
        cls, gram: Float[Array, "*leaf rank rank"], precisions: Precisions
    ) -> tuple[Float[Array, "*leaf rank rank"], Float[Array, "*leaf"]]:
        """Each leaf's inverse(L) and log det(A / p) / 2, as `_mcmc.leaves` defines them."""

    @classmethod
    def factor_needed(
        cls,
        gram: Float[Array, "tree candidate rank rank"],
        n_needed: Int[Array, " tree"],
        precisions: Precisions,
    ) -> Factors:
        """Factor each tree's first `n_needed` candidates. The others' results are merely finite."""
        n_trees, n_candidates, rank, _ = gram.shape
        gram, places = gram.reshape(-1, rank, rank), jnp.arange(n_trees * n_candidates, dtype="i4")
        prior = jnp.repeat(jnp.broadcast_to(precisions.prior, (n_trees, rank)), n_candidates, 0)
        whiten, half_log_det = cls.factor(gram, Precisions(prior, precisions.noise))
        return Factors(whiten, places[::n_candidates], half_log_det.reshape(n_trees, -1))

    @classmethod
    def inverse_root(cls, matrix: Square) -> tuple[Square, Array]:
        """inverse(L) and log det L, where L L' is the matrix."""
        order = jnp.arange(len(matrix), dtype=jnp.int32)
        row, column = order[:, None], order[None]
        floor = RIDGE / 2 * jnp.where(row == column, matrix, 0).sum(0)
        matrix += jnp.where(row == column, floor[None], 0)  # lest rounding make a step overshoot
        return cls._inverse_root(matrix, floor)

    @classmethod
    def gaussian_step(
        cls, precision: Square, gradient: Float[Array, " rank"], noise: Float[Array, " rank"]
    ) -> Float[Array, " rank"]:
        """inverse(L)' (inverse(L) gradient + noise), where L L' is the precision."""
        root = lax.rsqrt(jnp.diagonal(precision))  # so that no product of entries overflows
        floor = jnp.full(len(root), RIDGE / 2, jnp.float32)
        whiten = cls._inverse_root(root[:, None] * precision * root[None], floor)[0]
        return root * transpose_times(whiten, times(whiten, root * gradient) + noise)

    @staticmethod
    @abc.abstractmethod
    def _inverse_root(matrix: Square, floor: Float[Array, " rank"]) -> tuple[Square, Array]: ...

    @staticmethod
    def take_rows(
        table: Float[Array, "row column"], index: Int[Array, "*item"]
    ) -> Float[Array, "*item column"]:
        """`table[index]`."""
        return table[index]

    @staticmethod
    def add_rows(
        rows: Float[Array, "*item column"], index: Int[Array, "*item"], n_rows: int
    ) -> Float[Array, "row column"]:
        """The sum of the rows that have each index."""
        zeros = jnp.zeros((n_rows, rows.shape[-1]), jnp.float32)
        return zeros.at[index].add(rows, mode="promise_in_bounds")


Engine = type[Cells]


def knock_out(options: list[Array], index: Index) -> Array:
    """Each cell's option, by rounds on the bits of its slot number."""
    bit = 1
    while len(options) > 1:
        odd = index & bit > 0
        pairs = zip(options[::2], options[1::2], strict=False)
        bye = options[-1:] if len(options) % 2 else []
        options, bit = [jnp.where(odd, b, a) for a, b in pairs] + bye, 2 * bit
    return options[0]

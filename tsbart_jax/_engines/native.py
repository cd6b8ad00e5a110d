"""The C++ kernel. `native/bindings.cpp` reads each call's arguments in the order given here."""

import functools
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt

from tsbart_jax import _native
from tsbart_jax._engines.cells import Move, Slots, Square
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._engines.scan import Span, in_blocks
from tsbart_jax._engines.tables import ByCell, Tables
from tsbart_jax._mcmc.forest import Forest, Passed
from tsbart_jax._mcmc.leaves import Precisions
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional, Streams
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.rules import TreePrior
from tsbart_jax._model.trees import Trees, choose

Progress = tuple[Forest, Values, Bool[Array, " some"]]  # and the residual, and which trees changed


class Native(Cpu):
    """A forest's passes are calls into the kernel, which makes the draws that XLA would.

    Change and swap, the warm start and the updates of the scales stay in JAX.
    """

    name: ClassVar[str] = "native"
    few_cells: ClassVar[int] = 4096

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle may be opened where there is no kernel."""
        return best_on_cpu, (self.bins, self.basis, self.stack)

    @staticmethod
    def build() -> str:
        """The digest of the library."""
        return _kernel().prefix

    def run_move(
        self,
        move: Move,
        streams: Streams,
        forest: Forest,
        prior: TreePrior,
        given: Conditional,
        precisions: Precisions,
    ) -> Passed:
        """The kernel has a twin of each move whose name one of its handlers has."""
        if move.name not in _native.HANDLERS:
            return super().run_move(move, streams, forest, prior, given, precisions)
        of_moves, of_blocks, n_trees = next(streams), next(streams), len(forest.leaves)
        numbers, unchanged = np.arange(n_trees, dtype=np.int32), jnp.zeros(n_trees, bool)
        visit = functools.partial(
            self._visit, move.name, of_moves, prior, given.weight, precisions, numbers
        )
        if given.correction is None:
            forest, residual, changed = visit(_all(n_trees), (forest, given.residual, unchanged))
            return Passed(forest, residual, changed, ~unchanged)

        def visit_block(span: Span, residual: Values, rest: tuple) -> tuple:
            proposed, residual, changed = visit(span, (rest[0], residual, rest[1]))
            return residual, (proposed, changed)

        residual, (proposed, changed), stands = in_blocks(
            of_blocks, n_trees, visit_block, given.residual, (forest, unchanged), given.correction
        )
        # The slots are too large to keep a copy of, so a tree that goes back is routed again.
        kept = choose(stands, replace(proposed, index=None), replace(forest, index=None))
        index = _call("route", [self.bins, changed & ~stands, kept.trees], proposed.index)
        return Passed(replace(kept, index=index), residual, changed & stands, stands)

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
        """The kernel visits them where they are, unless a correction may undo its work."""
        if move.name not in _native.HANDLERS or given.correction is not None:
            return super().run_on_some(numbers, move, streams, forest, prior, given, precisions)
        of_moves, _ = next(streams), next(streams)  # as many as `run_move` takes
        how = move.name, of_moves, prior, given.weight, precisions, numbers, _all(len(numbers))
        return self._visit(*how, (forest, given.residual, jnp.zeros(len(numbers), bool)))[:2]

    def _visit(
        self,
        handler: str,
        stream: Stream,
        prior: TreePrior,
        weight: Values,
        precisions: Precisions,
        numbers: Int[Any, " some"],
        span: Span,
        progress: Progress,
    ) -> Progress:
        weights = prior.weights
        if weights is None:  # any length but the number of columns says that they are equal
            weights = jnp.zeros(1 + (len(prior.n_codes) == 1), jnp.float32)
        given = [
            *(jnp.asarray(word).astype(jnp.uint32) for word in (*stream.key, stream.sweep)),
            *(numbers, *span),
            self.bins,
            *(prior.n_codes, prior.has_missing, prior.categorical, prior.n_usable, prior.max_depth),
            *(prior.base, prior.power, weights),
            precisions,
            *(self.basis, weight),
        ]
        return _call(handler, given, progress)

    def value(self, forest: Forest) -> Values:
        """The sum of the forest's trees, in one call to the kernel."""
        given = [self.basis, forest.trees, forest.leaves, forest.index]
        return _call("sum_trees", given, jnp.zeros(self.shape, jnp.float32))

    def level_and_shape(self, forest: Forest) -> tuple[Float[Array, "#block cell"], Values]:
        """The level and the shape, each in one call to the kernel."""
        is_level = jnp.arange(forest.leaves.shape[2]) == 0
        level, shape = (
            self.value(replace(forest, leaves=jnp.where(part, forest.leaves, 0)))
            for part in (is_level, ~is_level)
        )
        return level, shape

    def forest_grams(self, forest: Forest, weight: Values) -> Float[Array, "tree slot rank rank"]:
        """Every leaf's Gram matrix, in one call to the kernel."""
        given = [self.basis, weight, forest.trees, forest.index]
        return _call("grams", given, jnp.zeros_like(forest.gram))

    def route(self, trees: Trees) -> Slots:
        """Every cell's slot in every tree, in one call to the kernel."""
        blank = jnp.zeros((len(trees.leaf), *self.bins.shape[1:]), jnp.uint8)
        return _call("route", [self.bins, jnp.ones(len(blank), bool), trees], blank)

    @classmethod
    def table_sums(cls, tables: Tables, values: ByCell) -> Float[Array, " function"]:
        """Each function's sum, in one call to the kernel."""
        return _call("table_sums", [tables, values], jnp.zeros(len(tables.column), jnp.float32))

    @classmethod
    def table_values(cls, tables: Tables, coefficients: Float[Array, " function"]) -> ByCell:
        """The functions times their coefficients, in one call to the kernel."""
        zeros = jnp.zeros(tables.codes.shape[1:], jnp.float32)
        return _call("table_values", [tables, coefficients], zeros)

    @classmethod
    def table_gram(cls, tables: Tables, weight: ByCell) -> Float[Array, "function function"]:
        """The functions' Gram matrix, in one call to the kernel."""
        zeros = jnp.zeros((len(tables.column),) * 2, jnp.float32)
        return _call("table_gram", [tables, weight], zeros)

    @classmethod
    def gaussian_step(
        cls, precision: Square, gradient: Float[Array, " rank"], noise: Float[Array, " rank"]
    ) -> Float[Array, " rank"]:
        """The draw by a Cholesky factor, in one call to the kernel."""
        return _call("gaussian_step", [precision, gradient], noise)


def best_on_cpu(bins: UInt[Any, "..."], basis: Float[Any, "..."], stack: int) -> Cpu:
    """The kernel, if it can run. Pickles name this function."""
    return (Native if _native.kernel() else Cpu)(bins, basis, stack)


def _all(n_trees: int) -> Span:
    return jnp.int32(0), jnp.int32(n_trees), jnp.asarray(True)


def _kernel() -> _native.Kernel:
    kernel = _native.kernel()
    assert kernel is not None
    return kernel


def _call(name: str, given: PyTree, changed: PyTree) -> Any:
    """The kernel reads the arrays of `given`, and works in place on those of `changed`."""
    given, (arrays, structure) = jax.tree.leaves(given), jax.tree.flatten(changed)
    call = jax.ffi.ffi_call(
        _kernel().prefix + name,
        [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays],
        input_output_aliases={len(given) + i: i for i in range(len(arrays))},
        vmap_method="sequential",
    )
    return jax.tree.unflatten(structure, call(*given, *arrays))

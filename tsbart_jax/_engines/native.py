"""The C++ kernel. Each `calls.h` in `native/` reads a call's arguments in the order given."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt

from tsbart_jax import _native
from tsbart_jax._engines.cells import Slots
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._mcmc.forest import Forest
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional
from tsbart_jax._mcmc.shards import Shards, Twin, Values, optional
from tsbart_jax._model.trees import Trees

# As `native/correction.h` numbers them.
FORMULAS = None, "probit", "rates", "counts", "variance", "general counts"
DTYPES = {bool: np.bool_, int: np.int32, float: np.float32}  # in which Python's numbers are passed


class NativeStream(Stream):
    """The cipher is most of what XLA would otherwise have to compile."""

    def uniform(self, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """The same bits as `Stream.uniform` gives."""
        return _call("uniform", [self], [], [(math.prod(shape),)])[0].reshape(shape)


class WithTwins(Shards):
    """One device's cells, for the updates that need no more of an engine than its twins."""

    @classmethod
    def twin(cls, name: str, given: Conditional | None = None) -> Twin | None:
        """The kernel has them all, unless there is a correction whose formula it does not know."""
        test = given and given.correction
        known = test is None or (test.formula is not None and test.formula.name in FORMULAS)
        return functools.partial(_call, name) if known and _native.kernel() else None

    @classmethod
    def own(cls, stream: Stream) -> Stream:
        """A stream whose numbers the kernel draws."""
        return NativeStream(*stream) if _native.kernel() else stream


class Native(WithTwins, Cpu):
    """A sweep is a few calls into the kernel, which makes the draws that XLA would.

    Change and swap, the warm start, groups and the likelihoods' latent variables stay in JAX.
    """

    name: ClassVar[str] = "native"
    plain_shards: ClassVar[type[Shards]] = WithTwins
    few_cells: ClassVar[int] = 4096

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle may be opened where there is no kernel."""
        return best_on_cpu, (self.bins, self.basis, self.stack)

    @staticmethod
    def build() -> str:
        """The digest of the library."""
        return _kernel().prefix

    def value(self, forest: Forest) -> Values:
        """The sum of the forest's trees, in one call to the kernel."""
        return self._sum(forest, 0, forest.leaves.shape[2])

    def level_and_shape(
        self, forest: Forest, weight: Values
    ) -> tuple[Float[Array, "#block cell"], Values]:
        """The level and the shape, each in one call to the kernel."""
        return self._sum(forest, 0, 1, weight), self._sum(forest, 1, forest.leaves.shape[2], weight)

    def _sum(self, forest: Forest, first: int, last: int, weight: Values | None = None) -> Values:
        read = [
            first,
            last,
            optional(weight),
            self.basis,
            forest.trees,
            forest.leaves,
            forest.index,
        ]
        return _call("sum_trees", read, [], [self.shape])[0]

    def forest_grams(self, forest: Forest, weight: Values) -> Float[Array, "tree slot rank rank"]:
        """Every leaf's Gram matrix, in one call to the kernel."""
        read = [self.basis, weight, forest.trees, forest.index]
        return _call("grams", read, [], [forest.gram.shape])[0]

    def route(self, trees: Trees) -> Slots:
        """Every cell's slot in every tree, in one call to the kernel."""
        shape = len(trees.leaf), *self.bins.shape[1:]
        return _call("route", [self.bins, trees], [], [shape], np.uint8)[0]


def best_on_cpu(bins: UInt[Any, "..."], basis: Float[Any, "..."], stack: int) -> Cpu:
    """The kernel, if it can run. Pickles name this function."""
    return (Native if _native.kernel() else Cpu)(bins, basis, stack)


def _kernel() -> _native.Kernel:
    kernel = _native.kernel()
    assert kernel is not None
    return kernel


def _arrays(read: PyTree) -> list[Any]:
    """What the kernel is given. That leaves out empty arrays, and a `Conditional`'s residual."""
    found = []
    for each in jax.tree.leaves(read, lambda part: isinstance(part, Conditional | Stream)):
        if isinstance(each, Stream):
            found += [*each.key, jnp.asarray(each.sweep, jnp.int32), each.path]
        elif not isinstance(each, Conditional):
            found += (
                [DTYPES[type(each)](each)] if type(each) in DTYPES else [each] * (each.size > 0)
            )
        elif test := each.correction:
            assert test.formula is not None
            name, *arrays = test.formula
            of_test = FORMULAS.index(name), test.n_blocks, test.waived, arrays
            found += _arrays([each.weight, each.sigma, of_test])
        else:
            found += _arrays([each.weight, each.sigma, 0])
    return found


def _call(
    name: str,
    read: PyTree,
    changed: Sequence[PyTree],
    shapes: Sequence[tuple[int, ...]] = (),
    dtype: type = np.float32,
) -> list[Any]:
    """A `Twin`. The kernel works in place on what is `changed`."""
    read, (before, structure) = _arrays([len(shapes), read]), jax.tree.flatten(list(changed))
    passed = [array for array in before if array.size]
    results = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in passed]
    call = jax.ffi.ffi_call(
        _kernel().prefix + name,
        results + [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes],
        input_output_aliases={len(read) + i: i for i in range(len(passed))},
        vmap_method="sequential",
    )
    after = iter(call(*read, *passed))
    updated = [next(after) if array.size else array for array in before]
    return [*jax.tree.unflatten(structure, updated), *after]

"""The calls into the C++ kernel. `native/bindings.cpp` reads their arguments in this order."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt8

from tsbart_jax import _native
from tsbart_jax._mcmc.cells import Cells
from tsbart_jax._mcmc.forest import Forest
from tsbart_jax._mcmc.leaves import Precisions
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.rules import TreePrior
from tsbart_jax._model.trees import Trees

Slots = UInt8[Array, "tree #block cell"]
Progress = tuple[Forest, Values, Bool[Array, " tree"]]  # and the residual, and which trees changed


def visit_trees(
    stream: Stream,
    cells: Cells,
    prior: TreePrior,
    weight: Values,
    precisions: Precisions,
    span: tuple[Int[Any, ""], Int[Any, ""], Bool[Any, ""]],
    progress: Progress,
) -> Progress:
    """Grow or prune the trees of `span`, which is (start, stop, whether to go forwards)."""
    weights = prior.weights
    if weights is None:  # any length but the number of columns says that they are equal
        weights = jnp.zeros(1 + (len(prior.n_codes) == 1), jnp.float32)
    given = [
        *(jnp.asarray(word).astype(jnp.uint32) for word in (*stream.key, stream.sweep)),
        *span,
        cells.bins,
        *(prior.n_codes, prior.has_missing, prior.categorical, prior.n_usable, prior.max_depth),
        *(prior.base, prior.power, weights),
        precisions,
        *(cells.basis, weight),
    ]
    return _call("grow_or_prune", given, progress)


def route(cells: Cells, trees: Trees, chosen: Bool[Array, " tree"], index: Slots) -> Slots:
    """`index`, with the cells' slots found afresh in the chosen trees."""
    return _call("route", [cells.bins, chosen, trees], index)


def sum_trees(cells: Cells, forest: Forest, leaves: Float[Array, "tree slot rank"]) -> Values:
    """The sum of the forest's trees, with these leaves."""
    given = [cells.basis, forest.trees, leaves, forest.index]
    return _call("sum_trees", given, jnp.zeros(cells.shape, jnp.float32))


def grams(cells: Cells, forest: Forest, weight: Values) -> Float[Array, "tree slot rank rank"]:
    """Phi' diag(weight) Phi over each leaf's cells."""
    given = [cells.basis, weight, forest.trees, forest.index]
    return _call("grams", given, jnp.zeros_like(forest.gram))


def _call(name: str, given: Any, changed: Any) -> Any:
    """The kernel reads the arrays of `given`, and works in place on those of `changed`."""
    kernel = _native.kernel()
    assert kernel is not None
    given, (arrays, structure) = jax.tree.leaves(given), jax.tree.flatten(changed)
    call = jax.ffi.ffi_call(
        kernel.prefix + name,
        [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays],
        input_output_aliases={len(given) + i: i for i in range(len(arrays))},
        vmap_method="sequential",
    )
    return jax.tree.unflatten(structure, call(*given, *arrays))

"""Trees as small fixed-size arrays.

Nodes have heap numbers: the root is 1, and node v has children 2v ("outside" its rule) and 2v + 1
("inside"). A tree keeps one *slot* per leaf. When a leaf splits, its outside child keeps the slot
and its inside child takes a free one, which also holds the rule. So slot 0 never has a rule, every
other used slot has exactly one, and the leaves' numbers alone give the shape of the tree.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Integer, UInt, UInt8

from tsbart_jax._stored import stored

MAX_DEPTH = 30  # heap numbers are int32
MAX_LEAVES = 128  # slot numbers are bytes


@stored("rules", "column low high")
class Rule(eqx.Module):
    """Rows whose code in `column` is from `low` to `high` go inside."""

    column: Int[Any, "*rule"]
    low: Int[Any, "*rule"]
    high: Int[Any, "*rule"]

    def holds(self, bins: UInt[Array, "column *cell"]) -> Bool[Array, "*cell"]:
        """Which cells go inside one rule."""
        codes = lax.dynamic_index_in_dim(bins, self.column, keepdims=False)
        # Unsigned subtraction wraps around, so one comparison tests both ends.
        return codes - self.low.astype(bins.dtype) <= (self.high - self.low).astype(bins.dtype)


@stored("trees", "leaf rule")
class Trees(eqx.Module):
    """One tree, or a stack of them. A free slot has leaf number 0."""

    leaf: Int[Any, "*tree slot"]
    rule: Rule

    @staticmethod
    def roots(shape: tuple[int, ...]) -> "Trees":
        """Trees with no split."""
        zeros = jnp.zeros(shape, jnp.int32)
        first = lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1) == 0
        return Trees(first.astype(jnp.int32), Rule(zeros, zeros, zeros))

    @property
    def used(self) -> Bool[Any, "*tree slot"]:
        """Which slots hold a leaf."""
        return self.leaf > 0

    @property
    def split(self) -> Int[Array, "*tree slot"]:
        """The node that each slot's rule splits, or 0."""
        return top_of_slot(self.leaf) >> 1

    @property
    def slots(self) -> Int[Array, " slot"]:
        """The slot numbers."""
        return jnp.arange(self.leaf.shape[-1], dtype=jnp.int32)

    def rule_at(self, slot: Int[Array, ""]) -> Rule:
        """The rule in one slot of one tree."""
        return pick(self.rule, self.slots == slot)

    def with_rule(self, slot: Int[Array, ""], rule: Rule) -> "Trees":
        """One tree with the rule in `slot` replaced."""
        return Trees(self.leaf, choose(self.slots == slot, rule, self.rule))

    def grow(self, source: Int[Array, ""], slot: Int[Array, ""], rule: Rule) -> "Trees":
        """Split the leaf in `source`, putting its inside child in the free `slot`."""
        node = pick(self.leaf, self.slots == source)
        leaf = jnp.where(self.slots == source, 2 * node, self.leaf)
        leaf = jnp.where(self.slots == slot, 2 * node + 1, leaf)
        return Trees(leaf, self.rule).with_rule(slot, rule)

    def prune(self, source: Int[Array, ""], slot: Int[Array, ""]) -> "Trees":
        """Undo `grow`."""
        merged = Trees(jnp.where(self.slots == source, self.leaf >> 1, self.leaf), self.rule)
        return jax.tree.map(lambda field: jnp.where(self.slots == slot, 0, field), merged)

    def prunable(self) -> Bool[Array, " slot"]:
        """Which slots of one tree hold a rule whose children are both leaves."""
        has_sibling = (self.leaf[:, None] - 1 == self.leaf[None, :]).any(1)
        return (self.leaf > 1) & (self.leaf & 1 == 1) & has_sibling

    def slot_of(self, node: Int[Array, ""]) -> Int[Array, ""]:
        """The slot reached from `node` by always going outside."""
        return pick(self.slots, top_of_slot(self.leaf) == top_of_slot(node))

    def route(self, bins: UInt[Array, "column *cell"]) -> UInt8[Array, "*cell"]:
        """The slot of every cell in one tree."""
        # Parents have lower numbers than their children, so this order visits them first.
        order = jnp.argsort(jnp.where(self.split > 0, self.split, jnp.iinfo(jnp.int32).max))

        def divide(step: Int[Array, ""], index: UInt8[Array, "*cell"]) -> UInt8[Array, "*cell"]:
            slot = order[step].astype(jnp.int32)
            source = self.slot_of(self.split[slot])
            return move_cells(index, source, slot, self.rule_at(slot).holds(bins))

        start = jnp.zeros(bins.shape[1:], jnp.uint8)
        return lax.fori_loop(jnp.int32(0), count(self.split > 0), divide, start)


def move_cells(
    index: UInt8[Array, "*cell"],
    source: Integer[Array, ""],
    slot: Integer[Array, ""],
    moving: Bool[Array, "*#cell"],
) -> UInt8[Array, "*cell"]:
    """Send the moving cells of `source` to `slot`."""
    return jnp.where((index == source.astype(jnp.uint8)) & moving, slot.astype(jnp.uint8), index)


def depth_of(node: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The root has depth 0."""
    return 31 - lax.clz(node)


def top_of_slot(node: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The highest node that shares this node's slot: its number less the trailing zeros."""
    return node >> jnp.maximum(depth_of(node & -node), 0)


def count(mask: Bool[Array, "*batch item"]) -> Int[Array, "*batch"]:
    """How many are true, as int32 in either of JAX's modes."""
    return mask.sum(-1, dtype=jnp.int32)


def pick(values: Any, one_hot: Bool[Array, " item"]) -> Any:
    """The marked item of each array, or 0. Unlike indexing, this stays elementwise under `vmap`."""
    marked = jax.tree.map(lambda array: jnp.where(one_hot, array, 0), values)
    zeros = jax.tree.map(lambda array: np.zeros((), array.dtype), marked)
    return lax.reduce(marked, zeros, lambda a, b: jax.tree.map(lax.add, a, b), (0,))


def choose(condition: Bool[Array, "..."], if_true: Any, if_false: Any) -> Any:
    """`where` on pytrees, with the condition on the leading axes."""

    def select(a: Array, b: Array) -> Array:
        extra = max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim
        return jnp.where(condition.reshape(condition.shape + (1,) * extra), a, b)

    return jax.tree.map(select, if_true, if_false)

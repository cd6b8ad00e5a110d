"""Forests as sums over regions, so that prediction is a matrix product.

A tree's value is its first leaf, plus, for each split, a step on the region of its inside child.
Successive draws share most of their regions, so a few draws together need hardly more membership
tests than one.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from tsbart_jax._data.layout import number_distinct
from tsbart_jax._data.roles import Codes, Design
from tsbart_jax._model.forests import Forests
from tsbart_jax._posterior.surface import Coefficients, Functions, Varying

DRAWS_AT_ONCE = 16


@dataclass(frozen=True)
class Regions:
    """A few draws. Condition 0 always holds; 2i + 2 is "inside rule i", and 2i + 1 "outside"."""

    n_draws: int
    rules: Int[np.ndarray, "rule 3"]
    conditions: Int[np.ndarray, "region depth"]
    region: Int[np.ndarray, " step"]
    draw: Int[np.ndarray, " step"]
    steps: Float[np.ndarray, "step rank"]

    def involving(self, column: int) -> Bool[np.ndarray, " region"]:
        """Which regions depend on a column."""
        return np.r_[False, np.repeat(self.rules[:, 0] == column, 2)][self.conditions].any(1)

    def dense(
        self, n_draws: int, dtype: type = np.float64
    ) -> Float[np.ndarray, "region rank draw"]:
        """The steps, with zeros where a draw lacks the region."""
        steps: np.ndarray = np.zeros((len(self.conditions), self.steps.shape[1], n_draws), dtype)
        steps[self.region, :, self.draw] = self.steps
        return steps

    def evaluate(
        self,
        codes: Codes,
        chosen: np.ndarray | slice = slice(None),
        summed: bool = False,
        dtype: type = np.float64,
    ) -> Float[np.ndarray, "row rank draw"]:
        """Each row's coefficients from the chosen regions: by draw, or summed over the draws."""
        values = codes[self.rules[:, 0]]
        low, high = self.rules[:, 1:].astype(codes.dtype).T[..., None]
        holds = np.ones((2 * len(values) + 1, codes.shape[1]), bool)
        np.less_equal(values - low, high - low, out=holds[2::2])  # unsigned, so it wraps around
        np.logical_not(holds[2::2], out=holds[1::2])
        first, *others = self.conditions[chosen].T
        member = holds[first]
        for conditions in others:
            member &= holds[conditions]
        steps = self.dense(self.n_draws, dtype)
        steps = steps[chosen].sum(2, keepdims=True) if summed else steps[chosen]
        flat = steps.reshape(len(steps), steps.shape[1] * steps.shape[2])
        return (member.astype(dtype).T @ flat).reshape(-1, *steps.shape[1:])


@dataclass(frozen=True)
class RegionSum(Varying):
    """A forest's draws, in order."""

    chains: list[Forests]
    find: Callable[[], list[Regions]]
    chosen: list[Any] | None = None  # which regions of each few draws to use, if not all
    dtype: type = np.float64  # of the products that give the draws

    @staticmethod
    def of(basis: Functions, chains: list[Forests]) -> "RegionSum":
        """The regions are found once, when they are first needed."""
        lock, found = threading.Lock(), list[Regions]()

        def find() -> list[Regions]:
            with lock:
                found[:] = found or [
                    regions_of(chain.between(start, start + DRAWS_AT_ONCE))
                    for chain in chains
                    for start in range(0, len(chain.n_leaves), DRAWS_AT_ONCE)
                ]
                return list(found)

        return RegionSum(basis, chains[0].coefficients.shape[1], chains, find)

    @property
    def regions(self) -> list[Regions]:
        """The regions of the draws, taken a few draws at a time."""
        return self.find()

    def fill(self, design: Design, out: Coefficients) -> None:
        """A few draws at a time."""
        start = 0
        for number, part in enumerate(self.regions):
            chosen = slice(None) if self.chosen is None else self.chosen[number]
            out[..., start : start + part.n_draws] = part.evaluate(
                design.codes, chosen, dtype=self.dtype
            )
            start += part.n_draws

    def mean(self, design: Design, n_draws: int) -> Float[np.ndarray, "row rank"]:
        """The steps are summed over the draws first."""
        total = sum(part.evaluate(design.codes, summed=True) for part in self.regions)
        return np.asarray(total)[..., 0] / n_draws

    def split(self, column: int) -> tuple[Varying, Varying]:
        """By whether a region has a rule on the column."""
        involved = [part.involving(column) for part in self.regions]
        return replace(self, chosen=[~mask for mask in involved]), replace(self, chosen=involved)


def regions_of(draws: Forests) -> Regions:
    """The regions of these draws, with each one's step in each draw that has it."""
    tree = np.repeat(np.arange(draws.n_leaves.size), draws.n_leaves.ravel())
    top = _top_of_slot(draws.leaf.astype(np.int64))
    keys = tree << 32 | top
    order = np.argsort(keys)

    def slot_at(node: Int[np.ndarray, " leaf"]) -> Int[np.ndarray, " leaf"]:
        return order[np.searchsorted(keys[order], tree << 32 | node)]

    steps = draws.coefficients.astype(np.float64)
    steps -= steps[slot_at(_top_of_slot(np.maximum(top >> 1, 1)))] * (top > 1)[:, None]
    rule, example = number_distinct(*draws.rule.T)
    path: list[np.ndarray] = []
    node = top
    while not path or (node > 1).any():
        path.append(np.where(node > 1, 2 * rule[slot_at(node | 1)] + 1 + (node & 1), 0))
        node = np.maximum(node >> 1, 1)
    region, first = number_distinct(*path)
    draw = tree // draws.n_leaves.shape[1]
    step, each = number_distinct(region, draw)
    totals = np.stack([np.bincount(step, column) for column in steps.T], axis=1)
    conditions = np.stack(path, axis=1)[first]
    return Regions(
        len(draws.n_leaves), draws.rule[example], conditions, region[each], draw[each], totals
    )


def _top_of_slot(node: Int[np.ndarray, " leaf"]) -> Int[np.ndarray, " leaf"]:
    return node // (node & -node)

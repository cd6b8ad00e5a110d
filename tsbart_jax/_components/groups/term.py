"""Random effects: one smooth curve for each group. In survival, a frailty."""

import abc
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree, UInt

from tsbart_jax import _invariants as invariants
from tsbart_jax._components.groups import covariance
from tsbart_jax._components.groups.basis import EVEN, GroupBasis
from tsbart_jax._components.groups.curves import GroupCurves
from tsbart_jax._components.groups.sampler import CorrelatedGroups, TwoScaleGroups
from tsbart_jax._components.groups.trades import (
    MOST_COEFFICIENTS,
    WithForest,
    WithOuter,
    WithSmooth,
)
from tsbart_jax._components.smooth.blocks import host_grams
from tsbart_jax._components.smooth.term import SMOOTH, SmoothTerm
from tsbart_jax._model.basis import Basis
from tsbart_jax._model.draws import Arrays
from tsbart_jax._model.prior import draw_scales
from tsbart_jax._planning.term import Term, joined
from tsbart_jax._posterior.surface import Common, Varying
from tsbart_jax._running.chunk import CAPACITY
from tsbart_jax._running.job import Site
from tsbart_jax._stored import stored

BOUNDED_AT = np.linspace(0, 1, 17)  # positions


@dataclass(frozen=True)
class Grouped(Term):
    """Each group's departure from the mean is kept for one draw in `every`."""

    basis: Any
    present: Bool[np.ndarray, " group"]
    every: int
    codes: UInt[np.ndarray, "column group"]  # of one of each group's rows
    constant: Bool[np.ndarray, " column"]  # within every group
    multipliers: dict[str, Float[np.ndarray, " group"]]  # of each forest that it trades with

    @property
    def _mark(self) -> str:
        return "group"

    @property
    def _n_factors(self) -> int:
        return self.basis.rank

    @abc.abstractmethod
    def _roots(self, chains: list[Arrays]) -> Float[np.ndarray, "rank factor draw"]:
        """Of the covariance of a new group's coefficients."""

    def _common(self, site: Site, of_leaves: dict[str, np.ndarray]) -> dict[str, Any]:
        """The fields of any sampler. Coefficients that no knot sees are drawn with the rest."""
        partners = {
            name: WithForest(
                np.float32(multiplier * self.present),
                np.float32(of_leaves[name]),
                self.codes[:, None],
                self.constant,
            )
            for name, multiplier in self.multipliers.items()
        }
        return {
            "cells": site.cells(self.basis(site.knots)),
            "group": site.shard.marks[self._mark],
            "present": self.present.astype(np.float32),
            "partner_terms": partners,
        }

    def keep(self, records: PyTree, first: int, seed: list[int]) -> Arrays:
        """The mean and the covariance of every draw."""
        kept, rest = slice(-first % self.every, None, self.every), dict(records)
        departures = (rest.pop("curves")[kept] - rest["mean"][kept, None]) * self.present[:, None]
        return {"departures": departures} | rest

    def first(self, arrays: Arrays, n_draws: int) -> Arrays:
        """There are fewer departures than draws."""
        n_kept = -(-n_draws // self.every)
        return super().first(arrays, n_draws) | {"departures": arrays["departures"][:n_kept]}

    def taken(self, arrays: Arrays, numbers: np.ndarray) -> Arrays:
        """There are fewer departures than draws."""
        others = {name: array for name, array in arrays.items() if name != "departures"}
        departures = arrays["departures"][numbers[:: self.every] // self.every]
        return super().taken(others, numbers) | {"departures": departures}

    def anonymous(self, arrays: Arrays) -> Arrays:
        """Only the unknown group is left, whose departure is zero."""
        return arrays | {"departures": arrays["departures"][:, :1]}

    def without_data(self) -> Self:
        """With only the unknown group."""
        return replace(self, present=self.present[:1], codes=0 * self.codes[:, :1], multipliers={})

    def predictor(self, chains: list[Arrays], n_draws: int) -> list[Common | Varying]:
        """The mean, and the departures from it."""
        departures = GroupCurves(
            lambda position: np.pad(self.basis(position), ((0, 0), (0, 1))),
            self.basis.rank + 1,
            self._roots(chains),
            [chain["departures"] for chain in chains],
            np.arange(n_draws) // self.every,
            self._mark,
        )
        return [Common(self.basis, joined(chains, "mean")), departures]

    def _drawn(self, rng: np.random.Generator, root: np.ndarray, covariance: Arrays) -> Arrays:
        """About a mean of their own."""
        normals = rng.standard_normal((len(root), 1 + len(self.present), root.shape[2]))
        curves = normals @ root.swapaxes(1, 2)
        records = {"curves": curves[:, :1] + curves[:, 1:], "mean": curves[:, 0]}
        return self.keep(records | covariance, 0, [])

    def lane_needs(self, site: Site) -> dict[str, float]:
        """A chunk's draws, and the Gram matrices."""
        n_values = len(self.present) * self.basis.rank * (2 * CAPACITY + 5 * self.basis.rank)
        return {"kappa, or the number of groups": 4.0 * n_values}

    def draw_needs(self, n_draws: int) -> dict[str, float]:
        """The departures."""
        n_values = len(self.present) * self.basis.rank * n_draws / self.every
        return {"n_draws, or the number of groups": 5.0 * n_values}

    def check_draws(self, kept: Arrays, n_draws: int) -> None:
        """There is a mean and a covariance for each draw, and fewer departures."""
        rank = self.basis.rank
        invariants.positive(every=self.every)
        invariants.shaped((n_draws, rank), mean=kept["mean"])
        invariants.shaped((n_draws, rank, self._n_factors), root=kept.get("root"))
        invariants.shaped((n_draws, 2), scale=kept.get("scale"))
        invariants.not_negative(scale=kept.get("scale"))
        n_kept = -(-n_draws // self.every)
        invariants.shaped((n_kept, len(self.present), rank), departures=kept["departures"])


@stored(
    "correlated group term",
    "basis present every codes constant multipliers mark sizes of_leaves outer share bound smooth",
)
@dataclass(frozen=True)
class CorrelatedGroupTerm(Grouped):
    """With the whole covariance of the groups' coefficients."""

    basis: GroupBasis
    mark: str  # which has each row's group
    sizes: Float[np.ndarray, " rank"]  # the scales of the sds' priors
    of_leaves: dict[str, Float[np.ndarray, "traded rank"]]  # as in `trades.WithForest`
    outer: dict[str, Int[np.ndarray, " group"]]  # each group's, in each term that it is nested in
    share: Float[np.ndarray, "group *tilt"] | None  # of treated rows, standardised
    bound: float | None = None  # on the variance between groups, anywhere in the target's range
    smooth: SmoothTerm | None = None  # if it trades with that

    @property
    def _mark(self) -> str:
        return self.mark

    @property
    def _n_factors(self) -> int:
        return self.basis.rank + (0 if self.share is None else self.share[0].size)

    def sampler(self, site: Site) -> CorrelatedGroups:
        """It trades with forests, the smooth term and outer groups."""
        fields = self._common(site, self.of_leaves)
        fields["partner_terms"] |= {k: WithOuter(np.int32(v)) for k, v in self.outer.items()}
        if self.smooth:
            on_groups = self.smooth.on_rows(self.codes, self.constant, site.engine)
            gram = host_grams(on_groups.blocks, self.present)
            fields["partner_terms"][SMOOTH] = WithSmooth(on_groups, gram)
        return CorrelatedGroups(
            **fields,
            sizes=self.sizes.astype(np.float32),
            mean_squares=(self.basis(EVEN) ** 2).mean(0).astype(np.float32),
            share=None if self.share is None else self.share.astype(np.float32),
            bounded=self._bounded,
        )

    @property
    def _bounded(self) -> Float[np.ndarray, "point rank"] | None:
        """The basis at the points where the variance is bounded, in units that make the bound 1."""
        if self.bound is None:
            return None
        return (self.basis(BOUNDED_AT) / np.sqrt(self.bound)).astype(np.float32)

    def without_data(self) -> Self:
        """With only the unknown group."""
        share = None if self.share is None else self.share[:1]
        return replace(super().without_data(), outer={}, share=share)

    def _roots(self, chains: list[Arrays]) -> np.ndarray:
        return joined(chains, "root")

    def from_prior(self, rng: np.random.Generator, n_draws: int) -> Arrays:
        """With no tilt."""
        root = draw_roots(rng, n_draws, self.sizes, self._bounded)
        return self._drawn(rng, root, {"root": root})

    def check_stored(self) -> None:
        """The priors' scales are positive."""
        invariants.positive(sizes=self.sizes, bound=self.bound)
        invariants.shaped((self.basis.rank,), sizes=self.sizes)


def draw_roots(
    rng: np.random.Generator, n_draws: int, sizes: np.ndarray, bounded: np.ndarray | None = None
) -> np.ndarray:
    """Cholesky factors of covariances from the prior, as (draw, rank, rank).

    A draw is made again if it gives any row of `bounded` a variance above 1.
    """
    if bounded is not None:
        root = draw_roots(rng, n_draws, sizes)
        while (over := ((bounded @ root) ** 2).sum(2).max(1) > 1).any():
            root[over] = draw_roots(rng, int(over.sum()), sizes)
        return root
    normals = rng.standard_normal((n_draws, int(covariance.NU) + len(sizes) - 1, len(sizes)))
    root = np.linalg.cholesky(np.linalg.inv(normals.swapaxes(1, 2) @ normals))
    return np.sqrt(covariance.NU) * (sizes * rng.standard_normal(root.shape[:2]))[..., None] * root


@stored("group term", "basis present every codes constant multipliers")
@dataclass(frozen=True)
class TwoScaleGroupTerm(Grouped):
    """In files from release 0.2: one sd for the level, and one for the shape."""

    basis: Basis

    def sampler(self, site: Site) -> TwoScaleGroups:
        """On the leaves' own basis."""
        same = np.eye(min(self.basis.n_sampled, MOST_COEFFICIENTS), self.basis.rank)
        return TwoScaleGroups(
            **self._common(site, dict.fromkeys(self.multipliers, same)),
            level_share=np.float32(self.basis.level_share),
        )

    def _roots(self, chains: list[Arrays]) -> np.ndarray:
        return self._diagonal(joined(chains, "scale").T).T

    def _diagonal(self, scale: Float[np.ndarray, "draw 2"]) -> np.ndarray:
        return scale[:, None, np.arange(self.basis.rank).clip(0, 1)] * np.eye(self.basis.rank)

    def from_prior(self, rng: np.random.Generator, n_draws: int) -> Arrays:
        """The two scales have the same prior as the forest's."""
        scale = draw_scales(rng, n_draws)
        return self._drawn(rng, self._diagonal(scale), {"scale": scale})

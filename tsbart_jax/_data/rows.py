"""The training rows, checked and binned."""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsbart_jax._data import hosts
from tsbart_jax._data.collapse import Tally, tally_precisions, tally_rows
from tsbart_jax._data.features import Weights
from tsbart_jax._data.layout import number_distinct
from tsbart_jax._data.roles import Codes, Design, for_sampler
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points, Target
from tsbart_jax._data.weights import effective_copies, weighted_rows


class Data(NamedTuple):
    """What `fit` was given."""

    table: Table
    y: Any
    weight: Weights
    further: dict[str, Any]  # the arguments that only this outcome takes
    n_shards: int = 1  # of this host's rows
    precision: Weights | None = None  # inverse variances, as given; `weight` is then 0 or 1

    @staticmethod
    def of(table: Table) -> "Data":
        """A table alone, with no outcome and with equal weights."""
        return Data(table, None, np.ones(table.n_rows), {})

    def weighted_as(self, weight_type: str, units: np.ndarray | slice) -> "Data":
        """With `weight` turned into numbers of copies, which is what the likelihoods count.

        `units` picks one row for each observation that was sampled.
        """
        if weight_type == "precision" and hosts.largest((self.weight != 1).any()):
            return self._replace(weight=1.0 * (self.weight > 0), precision=self.weight)
        if weight_type != "sampling":
            return self
        return self._replace(weight=effective_copies(self.weight, units))

    @property
    def kept(self) -> np.ndarray | slice:
        """The rows that have weight."""
        return weighted_rows(self.weight)


@dataclass(frozen=True)
class Rows:
    """This host's rows that have weight, as the sampler will see them."""

    schema: Schema
    target: Target
    design: Design
    weight: Weights
    knots: Float[np.ndarray, " knot"]
    n_shards: int = 1
    knot: Int[np.ndarray, " row"] = field(default_factory=lambda: np.empty(0, np.int64))
    position: Points = field(default_factory=lambda: np.empty(0))  # on the axis
    precision: Weights | None = None  # of each row's response, with a mean of 1

    @property
    def spans(self) -> tuple[Points, Points] | None:
        """Where each row starts and ends, counted in knots, if it is not at one knot."""
        return None

    @property
    def n_observations(self) -> Weights:
        """How many independent observations each row counts for."""
        return np.maximum(self.weight, 1)

    @functools.cached_property
    def weight_by_code(self) -> list[Float[np.ndarray, " code"]]:
        """For each row of the codes, the weight of all hosts' rows that have each code."""
        pairs = zip(self.schema.coded, self.design.codes, strict=False)
        ours = [np.bincount(codes, self.weight, feature.n_codes + 1) for feature, codes in pairs]
        return np.split(hosts.total(np.concatenate(ours)), np.cumsum(list(map(len, ours)))[:-1])

    def weight_at_outset(self, group: Int[np.ndarray, " row"]) -> Weights:
        """The weights, with 0 for any row that is there only because of an earlier outcome."""
        return self.weight

    def bound_on_variance(self, group: Int[np.ndarray, " row"]) -> float | None:
        """The most that these groups' latent values may vary, if the link needs a bound."""
        return None

    @property
    def keys(self) -> Codes:
        """What rows must share to be one profile: the codes, then a number for each mark."""
        codes, marks = self.design
        whole = [
            np.unique(mark, return_inverse=True)[1].astype(np.uint32)
            if mark.dtype.kind == "f"
            else mark
            for mark in marks.values()
        ]
        return np.concatenate([codes, whole]) if marks else codes

    def marks_of(self, keys: np.ndarray) -> dict[str, np.ndarray]:
        """The marks that some `keys` stand for."""
        codes, marks = self.design
        return {
            name: for_sampler(np.unique(mark)[key] if mark.dtype.kind == "f" else key)
            for (name, mark), key in zip(marks.items(), keys[len(codes) :], strict=True)
        }

    def by_shard(self) -> list[np.ndarray | slice]:
        """The rows of each of this host's shards. Equal profiles stay together where they can."""
        n_shards, n_rows = self.n_shards, len(self.weight)
        if n_shards == 1:
            return [slice(None)]
        if n_rows < n_shards:
            raise ValueError(f"{n_rows} rows cannot fill {n_shards} shards. Use fewer devices.")
        return list(
            np.array_split(np.argsort(number_distinct(*self.keys)[0], kind="stable"), n_shards)
        )

    def tallies(self, y: Points) -> list[Tally]:
        """Each shard's cells, for an outcome with one value per row."""
        keys = self.keys
        tally = tally_rows if self.precision is None else tally_precisions
        weight = self.weight if self.precision is None else self.precision
        return [tally(keys[:, p], self.knot[p], y[p], weight[p]) for p in self.by_shard()]

"""The training rows, checked and binned."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsbart_jax._data.collapse import Tally, tally_histories, tally_rows
from tsbart_jax._data.features import Weights
from tsbart_jax._data.layout import group
from tsbart_jax._data.outcomes import weighted_rows
from tsbart_jax._data.peers import Peers
from tsbart_jax._data.periods import Exposure
from tsbart_jax._data.schema import Codes, Design, Schema
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points, Target


class Data(NamedTuple):
    """What `fit` was given."""

    table: Table
    y: Any
    weight: Weights
    peers: Peers
    more: dict[str, Any]  # the outcome's further arguments

    @staticmethod
    def of(table: Table) -> "Data":
        """With no outcome."""
        return Data(table, None, np.ones(table.n_rows), Peers(), {})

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
    peers: Peers
    # For survival these are empty and the count of periods at exit.
    knot: Int[np.ndarray, " row"]
    position: Points
    # For survival alone: the count of periods at entry, and whose spell a row is if any has two.
    entry: Points | None = None
    subject: Int[np.ndarray, " row"] | None = None

    @property
    def keys(self) -> Codes:
        """What rows must share to be one profile: the codes, then the marks."""
        codes, marks = self.design
        return np.concatenate([codes, [*marks.values()]]) if marks else codes

    def parts(self) -> list[np.ndarray | slice]:
        """The rows of each of this host's shards. Equal profiles stay together where they can."""
        n_shards, n_rows = self.peers.n_shards, len(self.weight)
        if n_shards == 1:
            return [slice(None)]
        if n_rows < n_shards:
            raise ValueError(f"{n_rows} rows cannot fill {n_shards} shards. Use fewer devices.")
        return list(np.array_split(np.argsort(group(*self.keys)[0], kind="stable"), n_shards))

    def tallies(self, y: Points) -> list[Tally]:
        """Each shard's cells, for an outcome with one value per row."""
        keys = self.keys
        return [tally_rows(keys[:, p], self.knot[p], y[p], self.weight[p]) for p in self.parts()]

    def histories(self, exposure: Exposure, whole: bool = False) -> list[Tally]:
        """Each shard's cells, for survival."""
        keys, n_periods = self.keys, len(self.knots)
        return [
            tally_histories(
                keys[:, p], exposure.take(p), self.weight[p], n_periods, self.subject, whole
            )
            for p in self.parts()
        ]

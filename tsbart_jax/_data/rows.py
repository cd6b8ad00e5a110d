"""The training rows, checked and binned."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsbart_jax._data import hosts
from tsbart_jax._data.collapse import Tally, tally_histories, tally_precisions, tally_rows
from tsbart_jax._data.features import Weights
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.groups import check_replication
from tsbart_jax._data.layout import number_distinct
from tsbart_jax._data.periods import Exposure
from tsbart_jax._data.schema import Codes, Design, Schema
from tsbart_jax._data.spells import read_subjects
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
        """With no outcome."""
        return Data(table, None, np.ones(table.n_rows), {})

    def weighted_as(self, weight_type: str) -> "Data":
        """With `weight` turned into numbers of copies, which is what the likelihoods count."""
        if weight_type == "precision" and hosts.largest((self.weight != 1).any()):
            return self._replace(weight=1.0 * (self.weight > 0), precision=self.weight)
        if weight_type != "sampling":
            return self
        units: np.ndarray | slice = slice(None)
        if (subject := self.further.get("subject")) is not None:  # a subject counts once
            subjects = read_subjects(self.table, subject, self.further.get("entry"))
            units = np.unique(subjects.number, return_index=True)[1]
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
    # Each row's knot and its position on the axis. In survival, no knot and the periods to exit.
    knot: Int[np.ndarray, " row"] = field(default_factory=lambda: np.empty(0, np.int64))
    position: Points = field(default_factory=lambda: np.empty(0))
    # For survival alone: the periods to entry, and whose spell a row is if any subject has two.
    entry: Points | None = None
    subject: Int[np.ndarray, " row"] | None = None
    recurrent: bool = False  # whether anyone is still followed after an event
    precision: Weights | None = None  # of each row's response, with a mean of 1
    # Under a log link, the most that each column of groups may vary, by its mark.
    variance_bounds: dict[str, float] = field(default_factory=dict)

    @property
    def keys(self) -> Codes:
        """What rows must share to be one profile: the codes, then the marks."""
        codes, marks = self.design
        return np.concatenate([codes, [*marks.values()]]) if marks else codes

    def check_groups(self, findings: Findings) -> None:
        """A subject's spells are one observation of a group, and a row of weight 2 is two."""
        spells = 1 if self.subject is None else np.bincount(self.subject)[self.subject]
        lines = []
        for mark, groups in self.schema.groupings.items():
            name = self.schema.names[groups.position]
            lines.append(f"{name}, {len(groups.labels):,} of them")
            counts = np.maximum(self.weight, 1) / (1 if self.recurrent else spells)
            check_replication(name, self.design.marks[mark], counts)
        findings.facts |= {"groups": "; ".join(lines)} if lines else {}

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

    def histories(self, exposure: Exposure, whole: bool = False) -> list[Tally]:
        """Each shard's cells, for survival."""
        keys, n_periods = self.keys, len(self.knots)
        return [
            tally_histories(
                keys[:, p], exposure.take(p), self.weight[p], n_periods, self.subject, whole
            )
            for p in self.by_shard()
        ]

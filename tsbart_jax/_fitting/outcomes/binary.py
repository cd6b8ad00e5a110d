"""Two classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tsbart_jax._data.columns import Column
from tsbart_jax._data.outcomes import is_second_class, learn_classes, read_outcome
from tsbart_jax._data.rows import Data
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Target
from tsbart_jax._fitting.outcomes.base import Outcome, Reading
from tsbart_jax._fitting.probit import arrange_probit, choose_sampler
from tsbart_jax._fitting.settings import Settings
from tsbart_jax._fitting.targeted import blank_columns, read_rows
from tsbart_jax._stored import stored


@stored("binary outcome", "name classes")
@dataclass(frozen=True)
class Binary(Outcome):
    """The mean is the probability of the second class."""

    estimator = "TSBARTClassifier"
    name: Any
    classes: np.ndarray

    @classmethod
    def read(cls, settings: Settings, data: Data) -> Reading:
        """Count the classes in each cell."""
        column = read_outcome(data.table, data.y).take(data.kept)
        classes = learn_classes(data.y, column, data.peers)
        event = is_second_class(column, classes).astype(float)
        rows = read_rows(settings, data, event)
        counts = data.peers.sum([rows.weight @ (1 - event), rows.weight @ event])
        tally = ", ".join(f"{n:,.10g} of {label}" for label, n in zip(classes, counts, strict=True))
        tallies = rows.tallies(event)
        sampler = choose_sampler(settings, rows, [tallies])
        parts = [arrange_probit(settings, rows, tallies, sampler)]
        facts = {"response": f"{column.name}: {tally}"}
        return Reading(rows, cls(column.name, classes), parts, sampler, facts)

    @classmethod
    def blank(cls, settings: Settings, table: Table) -> tuple[Schema, Target, Outcome]:
        """The classes are 0 and 1."""
        return *blank_columns(settings, table), cls("y", np.arange(2))

    @classmethod
    def observed(cls, settings: Settings, data: Data) -> list[Column | np.ndarray]:
        """The labels."""
        return [read_outcome(data.table, data.y)]

    @property
    def quantity(self) -> str:
        """The probability, by name."""
        return f"P({self.name} = {self.classes[1]})"

    def attributes(self, target: Target) -> dict[str, Any]:
        """The classes."""
        return {"classes_": self.classes}

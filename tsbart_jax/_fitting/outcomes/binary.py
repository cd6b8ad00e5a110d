"""Two classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tsbart_jax._data import hosts
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.outcomes import is_second_class, learn_classes, read_outcome
from tsbart_jax._data.rows import Data
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Target
from tsbart_jax._fitting import misfit
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._fitting.outcomes.base import Outcome, Reading
from tsbart_jax._fitting.probit import arrange_probit, choose_sampler
from tsbart_jax._fitting.settings import Settings
from tsbart_jax._fitting.targeted import blank_columns, read_rows
from tsbart_jax._posterior.binary import BinaryPosterior
from tsbart_jax._posterior.links import Link, Probit
from tsbart_jax._posterior.posterior import Sampled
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
        classes = learn_classes(data.y, column)
        event = is_second_class(column, classes).astype(float)
        rows = read_rows(settings, data, event)
        counts = hosts.total([rows.weight @ (1 - event), rows.weight @ event])
        tally = ", ".join(f"{n:,.10g} of {label}" for label, n in zip(classes, counts, strict=True))
        tallies = rows.tallies(event)
        sampler = choose_sampler(settings, rows, [tallies])
        problems = [arrange_probit(settings, rows, tallies, sampler)]
        facts = {"response": f"{column.name}: {tally}"}
        return Reading(rows, cls(column.name, classes), problems, sampler, Findings(facts))

    @classmethod
    def blank(cls, settings: Settings, table: Table) -> tuple[Schema, Target, Outcome]:
        """The classes are 0 and 1."""
        return *blank_columns(settings, table), cls("y", np.arange(2))

    @property
    def link(self) -> Link:
        """The probit."""
        return Probit()

    def posterior(self, sampled: Sampled) -> BinaryPosterior:
        """With the classes."""
        quantity = f"P({self.name} = {self.classes[1]})"
        return BinaryPosterior.of(sampled, self.link, quantity, self.classes)

    def misfits(self, fit: Fit) -> list[str]:
        """A mean curve that misses the events."""
        return misfit.of_counts(fit)

    def attributes(self, target: Target) -> dict[str, Any]:
        """The classes."""
        return {"classes_": self.classes}

"""What a fit asks of an outcome."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._data.columns import Column
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.outcomes import read_outcome
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Target
from tsbart_jax._fitting import overlap
from tsbart_jax._fitting.settings import Settings
from tsbart_jax._model.basis import Basis
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.posterior import Posterior, Sampled
from tsbart_jax._running.job import Problem, Shard
from tsbart_jax._terms.base import Term

if TYPE_CHECKING:  # a fit holds its outcome
    from tsbart_jax._fitting.fit import Fit


class Arranged(NamedTuple):
    """One likelihood's data, and the terms that go with it whatever kappa is."""

    shards: list[Shard]
    terms: dict[str, Term]


class Reading(NamedTuple):
    """The training data, ready to sample."""

    rows: Rows
    outcome: "Outcome"
    problems: list[Arranged]  # independent of one another, as competing causes are
    sampler: str  # for `sampler_`
    findings: Findings
    n_densities: float = 0.0  # how many rows' likelihoods are densities, which have units
    grow_first: bool = False  # whether a large fit should start from grown trees


class Outcome(abc.ABC):
    """A frozen, `stored` dataclass. The class reads `y`; an instance holds what it learned of it.

    The defaults are for an outcome with one value in each row, and a column of X for its target.
    """

    estimator: ClassVar[str]  # the public class, which a file names
    further: ClassVar[tuple[str, ...]] = ()  # the arguments of `fit` that only it takes
    traced: ClassVar[tuple[str, ...]] = ()  # what `trace_` shows of the likelihood's report

    @property
    def log_widths(self) -> float:
        """What to take off the traced log likelihood, to make it a density per unit of time."""
        return 0.0

    @classmethod
    @abc.abstractmethod
    def read(cls, settings: Settings, data: Data) -> Reading:
        """Check, bin and arrange the training data, and pick the likelihood."""

    @classmethod
    @abc.abstractmethod
    def blank(cls, settings: Settings, table: Table) -> "tuple[Schema, Target, Outcome]":
        """What X alone gives, for draws from the prior."""

    @classmethod
    def observed(cls, settings: Settings, data: Data) -> list[Column | np.ndarray]:
        """`y` and the further arguments as they came, to tell one data set from another."""
        return [read_outcome(data.table, data.y)]

    @property
    @abc.abstractmethod
    def link(self) -> Link:
        """From latent values to means."""

    @abc.abstractmethod
    def posterior(self, sampled: Sampled) -> Posterior:
        """What predicts from these draws."""

    def posterior_of_fit(self, sampled: Sampled, fit: "Fit") -> Posterior:
        """The same, for a posterior that must also know something of the training data."""
        return self.posterior(sampled)

    def attributes(self, target: Target) -> dict[str, Any]:
        """What the fitted estimator shows of it."""
        return {}

    def targets_of(self, table: Table, schema: Schema, target: Target) -> np.ndarray:
        """Where the rows' latent values lie on the target, as (value in a row, row or 1)."""
        assert schema.target is not None
        return table.column(schema.target).as_ordered().values[None]

    def leaf_basis(self, basis: Basis) -> Basis:
        """As much of a basis as its predictions need."""
        return basis

    def check_design(self, rows: Rows, findings: Findings) -> None:
        """Look for rows that are not independent, and for arms that do not overlap."""
        overlap.check_repeats(rows, findings)
        overlap.check_arms(rows, findings, overlap.apart_along_target)

    def spreads(self, fit: "Fit") -> dict[str, np.ndarray]:
        """The (chain, draw) traces of any spreads to diagnose that the fit does not trace."""
        return {}

    def concerns(self, fit: "Fit") -> list[str]:
        """Warnings about the chains, besides those for any outcome."""
        return []

    def misfits(self, fit: "Fit") -> list[str]:
        """Warnings that the model does not suit the data."""
        return []

    def check_parts(self, target: Target, problems: list[Problem]) -> None:
        """Raise an error unless a file's target and problems are this outcome's."""
        invariants.require(len(problems) == 1, "the outcome does not fit its chains")

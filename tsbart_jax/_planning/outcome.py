"""What a fit asks of an outcome."""

import abc
from dataclasses import fields
from typing import Any, ClassVar, Generic, NamedTuple

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._data.columns import Column
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table, read_outcome
from tsbart_jax._data.target import Target
from tsbart_jax._model.basis import Basis
from tsbart_jax._planning.component import Component, Own
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.settings import Settings, UnsavedKernel, check_shared
from tsbart_jax._planning.term import Term
from tsbart_jax._posterior.diagnostics import Spread, Trace
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.posterior import Posterior, Sampled
from tsbart_jax._running.job import Problem, Shard
from tsbart_jax._stored import KINDS
from tsbart_jax.kernels import Kernel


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


class Outcome(abc.ABC, Generic[Own]):
    """A frozen, `stored` dataclass. The class reads `y`; an instance holds what it learned of it.

    The defaults are for an outcome with one value in each row, and a column of X for its target.
    """

    estimator: ClassVar[str]  # the public class, which a file names
    further: ClassVar[tuple[str, ...]] = ()  # the arguments of `fit` that only it takes
    settings_class: ClassVar[type[Settings]]  # its own arguments, and its components'
    components: ClassVar[tuple[Component, ...]]
    shown: ClassVar[tuple[str, ...]] = ()  # its own settings that the summary lists
    traced: ClassVar[dict[str, Trace]] = {}  # what its likelihood reports
    takes_precisions: ClassVar[bool] = False  # as weights

    @classmethod
    def check_settings(cls, settings: Own) -> None:
        """Every check that needs no data."""
        check_shared(settings)
        if settings.weight_type == "precision" and not cls.takes_precisions:
            raise ValueError(
                "weight_type='precision' is for TSBARTRegressor, since here the mean sets the "
                "variance. Use 'frequency' for copies of a row, or 'sampling' for survey weights."
            )
        for component in cls.components:
            component.check_settings(settings)

    @classmethod
    def arguments(cls, settings: Own) -> dict[str, Any]:
        """The settings as a file holds them: without the objects that belong to one process."""
        stored = {each.name: getattr(settings, each.name) for each in fields(settings)}
        if isinstance(settings.kernel, Kernel) and type(settings.kernel) not in KINDS:
            stored["kernel"] = UnsavedKernel(type(settings.kernel).__name__)
        if isinstance(settings.random_state, np.random.Generator | np.random.RandomState):
            stored["random_state"] = None
        return stored | {"devices": None}

    @classmethod
    def resolved(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        """The same, with any "auto" that the others decide replaced by what it means."""
        return arguments

    @classmethod
    def check_prior_draws(cls, arguments: dict[str, Any]) -> None:
        """Raise an error if `sample_prior` cannot show the model that has these arguments."""

    @classmethod
    def sampled_units(cls, data: Data) -> np.ndarray | slice:
        """One row for each observation that a sampling weight stands for."""
        return slice(None)

    @property
    def log_widths(self) -> float:
        """What to take off the traced log likelihood, to make it a density per unit of time."""
        return 0.0

    @classmethod
    @abc.abstractmethod
    def read(cls, settings: Own, data: Data) -> Reading:
        """Check, bin and arrange the training data, and pick the likelihood."""

    @classmethod
    @abc.abstractmethod
    def blank(cls, settings: Own, table: Table) -> "tuple[Schema, Target, Outcome]":
        """What X alone gives, for draws from the prior."""

    @classmethod
    def observed(cls, settings: Own, data: Data) -> list[Column | np.ndarray]:
        """`y` and the further arguments as they came, to tell one data set from another."""
        return [read_outcome(data.table, data.y)]

    @property
    @abc.abstractmethod
    def link(self) -> Link:
        """From latent values to means."""

    @abc.abstractmethod
    def posterior(self, sampled: Sampled) -> Posterior:
        """What predicts from these draws."""

    def posterior_of_fit(self, sampled: Sampled, fit: Fitted) -> Posterior:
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

    def describe(self, rows: Rows, findings: Findings) -> None:
        """Add what the components find in the rows."""
        for component in self.components:
            component.describe(rows, findings)

    def spreads(self, fit: Fitted) -> dict[str, Spread]:
        """Any spreads to diagnose that are worked out from the traces."""
        return {}

    def concerns(self, fit: Fitted) -> list[str]:
        """Warnings about the chains, besides those for any outcome."""
        return []

    def misfits(self, fit: Fitted) -> list[str]:
        """Warnings that the model does not suit the data."""
        return []

    def methods(self, fit: Fitted) -> str:
        """Its likelihood, in a sentence or two for a paper."""
        return ""

    def sampled_profiles(self, shard: Shard) -> np.ndarray:
        """The places in the shard's codes of a sample of the training rows."""
        return shard.probes % shard.bins[0].size

    def without_rows(self, fit: Fitted) -> "Outcome":
        """With nothing of any one row, and with whatever its posterior read from the rows."""
        return self

    def check_parts(self, target: Target, problems: list[Problem]) -> None:
        """Raise an error unless a file's target and problems are this outcome's."""
        invariants.require(len(problems) == 1, "the outcome does not fit its chains")


def settings_of(estimator: Settings, outcome: type[Outcome] | None = None) -> Any:
    """A copy of an estimator's arguments, unchecked. A user's subclass may take others too."""
    kind = (outcome := outcome or outcome_of(estimator)).settings_class
    settings = kind(**{each.name: getattr(estimator, each.name) for each in fields(kind)})
    vars(settings)["_outcome"] = outcome
    return settings


def outcome_of(settings: Settings) -> type[Outcome]:
    """The kind of outcome that an estimator or its settings are for."""
    return settings._outcome


def arguments_of(settings: Settings) -> dict[str, Any]:
    """The settings as a file holds them."""
    return outcome_of(settings).arguments(settings)

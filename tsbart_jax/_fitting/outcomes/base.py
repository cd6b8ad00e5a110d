"""What a fit asks of an outcome."""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from tsbart_jax._data.columns import Column
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Target
from tsbart_jax._fitting.settings import Settings
from tsbart_jax._running.job import Shard
from tsbart_jax._terms.base import Term


class Arranged(NamedTuple):
    """One likelihood's data, and the terms that go with it whatever kappa is."""

    shards: list[Shard]
    terms: dict[str, Term]


class Reading(NamedTuple):
    """The training data, ready to sample."""

    rows: Rows
    outcome: "Outcome"
    parts: list[Arranged]
    sampler: str
    facts: dict[str, str]  # for the summary
    n_densities: float = 0.0  # how many rows' likelihoods are densities, which have units


class Outcome(abc.ABC):
    """The class reads `y` and picks the likelihood. An instance turns latents into results.

    Unless a subclass says otherwise, a mean is the probit of its latent.
    """

    estimator: ClassVar[str]
    further: ClassVar[tuple[str, ...]] = ()  # the arguments of `fit` that are its own
    by_period: ClassVar[bool] = False  # a row has a latent for each period, and no target
    linear: ClassVar[bool] = False  # the mean is the latent

    @classmethod
    @abc.abstractmethod
    def read(cls, settings: Settings, data: Data) -> Reading:
        """Check, bin and arrange the training data."""

    @classmethod
    @abc.abstractmethod
    def blank(cls, settings: Settings, table: Table) -> "tuple[Schema, Target, Outcome]":
        """What X alone gives, for draws from the prior."""

    @classmethod
    @abc.abstractmethod
    def observed(cls, settings: Settings, data: Data) -> list[Column | np.ndarray]:
        """`y` and the further arguments as they came, to tell one data set from another."""

    @property
    @abc.abstractmethod
    def quantity(self) -> Any:
        """What a mean is called on a plot."""

    @property
    def spread(self) -> float:
        """The user's units in one of the sampler's."""
        return 1.0

    def latent(self, values: np.ndarray) -> np.ndarray:
        """Latent values in the user's units. It may overwrite them."""
        return values

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The means that they stand for. It may overwrite them."""
        return special.ndtr(values)

    def attributes(self, target: Target) -> dict[str, Any]:
        """What the fitted estimator shows of it."""
        return {}

"""Links: how the sum of the terms, the latent value, becomes an outcome's mean."""

import abc
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from tsbart_jax._posterior.bands import Support


class Link(abc.ABC):
    """Its methods work elementwise, and may overwrite the values."""

    support: ClassVar[Support] = Support.POSITIVE  # of a mean
    name: ClassVar[str] = "on the latent scale"  # of its units, with any {} for the mean's name
    unit: float = 1.0  # the user's units in one of the sampler's

    def latent(self, values: np.ndarray) -> np.ndarray:
        """The sampler's latent values in the user's units."""
        return values

    @abc.abstractmethod
    def mean(self, values: np.ndarray) -> np.ndarray:
        """The inverse link."""

    @abc.abstractmethod
    def marginal(self, values: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The latent whose mean is the average over a normal random effect of this variance."""


@dataclass(frozen=True)
class Identity(Link):
    """The sampler works on a standardised response."""

    support, name = Support.REAL, "in {}"
    centre: float = 0.0
    unit: float = 1.0

    def latent(self, values: np.ndarray) -> np.ndarray:
        """Undo the standardising."""
        values *= self.unit
        values += self.centre
        return values

    mean = latent

    def marginal(self, values: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """A random effect has no mean."""
        return values


class Probit(Link):
    """For a chance."""

    support, name = Support.CHANCE, "on the probit scale"

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Phi."""
        return special.ndtr(values)

    def marginal(self, values: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The random effect adds to the variance of the probit's own normal."""
        return values / np.sqrt(1 + variance)


@dataclass(frozen=True)
class Log(Link):
    """For a rate. The sampler works on the logarithm less its `centre`."""

    name = "on the log scale"
    centre: float = 0.0

    def latent(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of the rate."""
        return values + self.centre

    def mean(self, values: np.ndarray) -> np.ndarray:
        """It stops short of overflow, which a draw from a heavy-tailed prior could reach."""
        return np.exp(np.minimum(values + self.centre, 300))

    def marginal(self, values: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """A log-normal's mean."""
        return values + variance / 2

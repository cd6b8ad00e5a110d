"""Links: how the sum of the terms, the latent value, becomes an outcome's mean."""

import abc
from typing import ClassVar

import numpy as np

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

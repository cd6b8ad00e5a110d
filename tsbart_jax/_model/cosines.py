"""The prior of a sampled curve: a constant and cosines, whose variances fall with their frequency.

One basis serves every length scale, which only sets those variances. They follow the spectrum of
a Matern 7/2 kernel: unlike a squared exponential's, its tail leaves room for a sharp feature.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._model.axis import Points
from tsbart_jax._stored import stored

MARGIN = 0.5  # cosines are level at the ends of their domain, so it reaches this far past the data
CONSTANT_VARIANCE = 4.0
LENGTH_MEDIAN, LENGTH_SPREAD = 0.35, 1.0  # of the log-normal prior, in ranges of the target


@stored("waves", "rank periodic")
@dataclass(frozen=True)
class CosineBasis:
    """Cosines or, for a periodic curve, pairs of a cosine and a sine."""

    rank: int
    periodic: bool = False

    @property
    def frequencies(self) -> Float[np.ndarray, " rank"]:
        """In radians per unit."""
        order = np.arange(self.rank)
        return 2 * np.pi * ((order + 1) // 2) if self.periodic else np.pi * order / (1 + 2 * MARGIN)

    def __call__(self, position: Points) -> Float[np.ndarray, "point rank"]:
        """The basis. A curve that is not periodic stays level beyond the margins."""
        order = np.arange(self.rank)
        if self.periodic:
            is_sine = (order % 2 == 0) & (order > 0)
            angle = position[:, None] * self.frequencies - np.pi / 2 * is_sine
        else:
            angle = (position.clip(-MARGIN, 1 + MARGIN) + MARGIN)[:, None] * self.frequencies
        return np.cos(angle) * np.where(order > 0, np.sqrt(2), 1)

    def check_stored(self) -> None:
        """It has some function."""
        invariants.positive(rank=self.rank)


def log_variances(
    xp: Any, frequencies: Any, log_settings: Any, constant: Any = CONSTANT_VARIANCE
) -> Any:
    """Of the coefficients, given the log length scale and log amplitude, in NumPy or in JAX."""
    spectrum = -4 * xp.log1p(frequencies**2 * xp.exp(2 * log_settings[0]) / 7)
    spectrum = spectrum - spectrum[1]
    total = xp.exp(xp.where(frequencies > 0, spectrum, -xp.inf)).sum()
    return xp.where(
        frequencies > 0, 2 * log_settings[1] + spectrum - xp.log(total), xp.log(constant)
    )


def log_hyperprior(xp: Any, log_settings: Any, median: Any = 1.0) -> Any:
    """Log-normal for the length scale and half-Cauchy for the amplitude, on the log scale."""
    length = (log_settings[0] - float(np.log(LENGTH_MEDIAN))) / LENGTH_SPREAD
    return log_settings[1] - xp.logaddexp(0, 2 * (log_settings[1] - xp.log(median))) - length**2 / 2

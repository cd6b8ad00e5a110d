"""A continuous response's units, and its link."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column
from tsbart_jax._data.features import Weights, distribution
from tsbart_jax._data.table import Response
from tsbart_jax._posterior.bands import Support
from tsbart_jax._posterior.links import Link
from tsbart_jax._stored import stored


@stored("scale", "name centre spread rounded_to")
@dataclass(frozen=True)
class Scale:
    """The response is `centre + spread * standardised`."""

    name: Any
    centre: float = 0.0
    spread: float = 1.0
    rounded_to: float | None = None

    def standardise(self, y: Response) -> Response:
        """Rounded to float32, which wipes out the last-digit traces of the response's units."""
        return ((y - self.centre) / self.spread).astype(np.float32).astype(np.float64)

    def widths(self, y: Response) -> Response:
        """The width of the interval that each response stands for; 0 if it is exact."""
        if self.rounded_to is None:
            return np.zeros(len(y))
        multiple = y / self.rounded_to
        slack = np.minimum(1e-6 + 2e-7 * np.abs(multiple), 1e-3)  # allows for float32 input
        return np.where(np.abs(multiple - multiple.round()) <= slack, self.rounded_to, 0.0)

    def check_stored(self) -> None:
        """The spread is positive."""
        invariants.finite(centre=self.centre)
        invariants.positive(spread=self.spread, rounded_to=self.rounded_to)


def winsorised(y: Column, weight: Weights) -> Column:
    """With values far outside the middle 90% brought in to half its width beyond it."""
    values, mass = distribution(y.values, weight)
    low, high = np.quantile(values, [0.05, 0.95], weights=mass, method="inverted_cdf")
    limits = 1.5 * low - high / 2, 1.5 * high - low / 2
    return y if low == high else replace(y, values=y.values.clip(*limits))


def learn_scale(y: Column, weight: Weights, rounded_to: float | None) -> Scale:
    """The weighted mean and standard deviation."""
    high, low = hosts.largest([y.values.max(), -y.values.min()]) * [1, -1]
    if high == low:
        raise ValueError(
            f"The response {y.name!r} is constant ({high:g}), as with 1 sample, so there is "
            "nothing to fit. Check that it is the right column."
        )
    share, unit = weight / hosts.total(weight.sum()), (y.values - low) / (high - low)
    mean = hosts.total(share @ unit)
    spread = np.sqrt(hosts.total(share @ (unit - mean) ** 2))
    return Scale(y.name, float(low + mean * (high - low)), float(spread * (high - low)), rounded_to)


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

"""Correlation functions for the leaf curves.

Whatever the kernel, `kappa` is the expected number of times that a curve crosses zero over the
range of the target. Rice's formula gives that number as range * sqrt(-k''(0)) / pi.
"""

import abc
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import optimize

from tsbart_jax._stored import stored

__all__ = ["Kernel", "Matern32", "Matern52", "Periodic", "SquaredExponential"]

_Distances = Float[np.ndarray, "*shape"]


class Kernel(abc.ABC):
    """A stationary kernel. To write your own, subclass this and define `correlation`."""

    @abc.abstractmethod
    def correlation(self, distance: _Distances, length_scale: float) -> _Distances:
        """The correlation of a curve between two values of the target.

        Parameters
        ----------
        distance : ndarray
            Non-negative, in the target's units.
        length_scale : float
            In the same units.

        Returns
        -------
        ndarray
            Of the same shape, with 1 at distance 0.
        """

    def length_scale(self, kappa: float, span: float) -> float:
        """The length scale that gives so many crossings over a range.

        Parameters
        ----------
        kappa : float
            The expected number of crossings.
        span : float
            The width of the range.

        Returns
        -------
        float
            In the target's units.
        """
        unit = span / (math.pi * kappa)

        def excess(log_ratio: float, step: float = 1e-4) -> float:
            values = self.correlation(np.array([0, step * unit]), unit * math.exp(log_ratio))
            return 2 * (1 - values[1] / values[0]) / step**2 - 1

        if excess(-12) * excess(12) < 0:
            root = optimize.brentq(excess, -12, 12)
            if abs(excess(root, 1e-3)) < 0.05:
                return unit * math.exp(root)
        raise ValueError(
            f"kernel {type(self).__name__} has no length scale that gives kappa={kappa:g} "
            "crossings: it must be twice differentiable at distance 0, and fall from there. "
            "Use a smoother kernel, or define its length_scale(kappa, span) method."
        )


@stored("squared exponential")
@dataclass(frozen=True)
class SquaredExponential(Kernel):
    """The paper's kernel, whose curves are infinitely smooth."""

    def correlation(self, distance: _Distances, length_scale: float) -> _Distances:
        # exp(-d^2 / (2 l^2)).
        return np.exp(-((distance / length_scale) ** 2) / 2)

    def length_scale(self, kappa: float, span: float) -> float:
        return span / (math.pi * kappa)


@stored("matern 3/2")
@dataclass(frozen=True)
class Matern32(Kernel):
    """Curves with one derivative."""

    def correlation(self, distance: _Distances, length_scale: float) -> _Distances:
        # (1 + s) exp(-s), with s = sqrt(3) d / l.
        scaled = math.sqrt(3) * distance / length_scale
        return (1 + scaled) * np.exp(-scaled)

    def length_scale(self, kappa: float, span: float) -> float:
        return math.sqrt(3) * span / (math.pi * kappa)


@stored("matern 5/2")
@dataclass(frozen=True)
class Matern52(Kernel):
    """Curves with two derivatives."""

    def correlation(self, distance: _Distances, length_scale: float) -> _Distances:
        # (1 + s + s^2 / 3) exp(-s), with s = sqrt(5) d / l.
        scaled = math.sqrt(5) * distance / length_scale
        return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)

    def length_scale(self, kappa: float, span: float) -> float:
        return math.sqrt(5 / 3) * span / (math.pi * kappa)


@stored("periodic", "period")
@dataclass(frozen=True)
class Periodic(Kernel):
    """Curves, and a baseline, that repeat.

    `kappa` still counts crossings over the whole range, so scale it with the number of periods.

    Parameters
    ----------
    period : float or duration
        In the target's units. A duration if the target is a date or a duration.

    Examples
    --------
    >>> yearly = Periodic(365.25)
    """

    period: Any

    def correlation(self, distance: _Distances, length_scale: float) -> _Distances:
        # The squared exponential of the chord across a circle of circumference `period`.
        chord = self.period / math.pi * np.sin(math.pi * distance / self.period)
        return SquaredExponential().correlation(chord, length_scale)

    def length_scale(self, kappa: float, span: float) -> float:
        return SquaredExponential().length_scale(kappa, span)

"""Events at each knot, and the probits that they point to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from tsbart_jax._data.target import Points
from tsbart_jax._model.axis import Axis
from tsbart_jax._planning.evidence import Totals, fit_smooth
from tsbart_jax._planning.warp import RANK, Evidence
from tsbart_jax._posterior.bands import Support
from tsbart_jax._posterior.links import Link

Knots = Float[np.ndarray, " knot"]


class EventTotals(NamedTuple):
    """Binomial, or with `rates` Poisson: the exposure, in periods, is then trials less events."""

    trials: Knots
    events: Knots
    rates: bool = False

    def probits(self, extra_events: Knots | float, extra_trials: Knots | float) -> Knots:
        """Each knot's own, kept finite by these few more events and trials."""
        events, trials = self.events + extra_events, self.trials + extra_trials
        if self.rates:
            return probit_of_rate(events / (trials - events))
        return special.ndtri(events / trials)

    def rough_probits(self, offset: Knots) -> Knots:
        """Each knot's own, with half an event more at the offset's rate."""
        if self.rates:
            return self.probits(0.5, 0.5 + 0.5 / np.maximum(rate_of_probit(offset), 1e-9))
        chance = special.ndtr(offset).clip(1e-9, 1 - 1e-9)
        extra_trials = 0.5 / np.minimum(chance, 1 - chance)
        return self.probits(extra_trials * chance, extra_trials)

    def slope_and_curvature(self, probit: Knots) -> tuple[Knots, Knots]:
        """The log likelihood's first derivative, and minus its second."""
        of_event, of_none = _mills(probit), _mills(-probit)
        bend_of_event, bend_of_none = of_event * (of_event + probit), of_none * (of_none - probit)
        if self.rates:  # an event counts the log of the rate, whose derivative is `of_none`
            of_event = of_none / np.maximum(rate_of_probit(probit), 1e-300)
            bend_of_event = of_event * (of_event - of_none + probit)
        survived = self.trials - self.events
        return (
            self.events * of_event - survived * of_none,
            self.events * bend_of_event + survived * bend_of_none,
        )

    def information(self, probit: Knots) -> Knots:
        """The curvature's expectation."""
        of_none = _mills(-probit)
        if self.rates:
            return (self.trials - self.events) * of_none**2 / rate_of_probit(probit)
        return self.trials * _mills(probit) * of_none


def probit_of_rate(rate: np.ndarray) -> np.ndarray:
    """Of a period's chance, 1 - exp(-rate)."""
    return -special.ndtri_exp(-rate)


def rate_of_probit(probit: np.ndarray) -> np.ndarray:
    """The inverse of `probit_of_rate`."""
    return -special.log_ndtr(-probit)


def _mills(x: Knots) -> Knots:
    """The derivative of log Phi."""
    return np.exp(-(x**2) / 2 - special.log_ndtr(x)) / np.sqrt(2 * np.pi)


def count_evidence(t: Points, counts: list[EventTotals], offsets: list[Points]) -> Evidence:
    """That of curves through the rough probits at each value."""

    def of_axis(axis: Axis, totals: EventTotals, offset: Points) -> float:
        probit = totals.rough_probits(offset)
        working = Totals(axis.position(t), totals.information(probit), probit - offset)
        return fit_smooth(working, False, RANK).evidence

    pairs = list(zip(counts, offsets, strict=True))
    return lambda axes: [sum(of_axis(axis, *pair) for pair in pairs) for axis in axes]


class Probit(Link):
    """The link for a chance."""

    support, name = Support.CHANCE, "on the probit scale"

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Phi."""
        return special.ndtr(values)

    def marginal(self, values: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The random effect adds to the variance of the probit's own normal."""
        return values / np.sqrt(1 + variance)

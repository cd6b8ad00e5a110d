"""The expected number of events, where they recur."""

from typing import Any

import numpy as np

from tsbart_jax._checks import warn
from tsbart_jax._components.groups import frailty
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points
from tsbart_jax._outcomes.survival import hazards
from tsbart_jax._outcomes.survival.posterior import SurvivalPosterior
from tsbart_jax._outcomes.survival.survival import labels_from_origin
from tsbart_jax._posterior import marginal
from tsbart_jax._posterior.bands import Band, Support
from tsbart_jax._posterior.surface import AtPoints, Coefficients, CurveDraws, Surface
from tsbart_jax._results.curves import Curves
from tsbart_jax._types import TableLike, VectorLike


def event_count(
    posterior: SurvivalPosterior, X: TableLike, times: VectorLike | None, band: Band
) -> Curves:
    """By each time: events of the chosen cause, or of any for a subject who stays at risk."""
    table, points = Table(X), posterior.times(times)
    elapsed = posterior.periods.elapsed(points)
    count = (_of_any_cause if posterior.chosen is None else _of_chosen_cause)(posterior, elapsed)
    quantity = posterior.named("expected number of events")
    labels = labels_from_origin(posterior, table, points, quantity)
    return posterior.summarise(table, points, band.on(Support.POSITIVE), count, labels)


def _mean_rates(posterior: SurvivalPosterior) -> Any:
    """Each cause's rate, averaged over all groups alike: no event thins them out."""

    def of_chances(surface: Surface, position: Points) -> AtPoints:
        probits = marginal.curves(surface, posterior.link, position)
        return lambda coefficients: hazards.rate_of_probit(probits(coefficients))

    return posterior.for_each_cause(frailty.mean_rates if posterior.periods.rates else of_chances)


def _of_any_cause(posterior: SurvivalPosterior, elapsed: Points) -> AtPoints:
    rates = _mean_rates(posterior)

    def count(coefficients: Coefficients) -> CurveDraws:
        total = np.sum(rates(coefficients), axis=0)
        return hazards.cumulative(total if posterior.periods.rates else -np.expm1(-total), elapsed)

    return count


def _of_chosen_cause(posterior: SurvivalPosterior, elapsed: Points) -> AtPoints:
    """The integral of its rate, times the chance that no event has ended follow-up.

    Each cause has a frailty of its own. So the rate of one that ends follow-up is that among its
    survivors, while the rate of one that recurs is the plain average.
    """
    ends, chosen, periods = _causes_that_end(posterior), posterior.chosen, posterior.periods
    assert chosen is not None
    among_survivors, among_all = posterior.rates(), _mean_rates(posterior)

    def count(coefficients: Coefficients) -> CurveDraws:
        each = zip(ends, among_survivors(coefficients), among_all(coefficients), strict=True)
        rates = [survivors if final else everyone for final, survivors, everyone in each]
        if not periods.rates:  # a period has one event at most, and the causes take turns
            any_event = -np.expm1(-np.sum(rates, axis=0))
            rates = [any_event * hazards.share(periods, rates, k) for k in range(len(rates))]
        ending = np.tensordot(np.array(ends, float), rates, 1)
        if periods.rates:
            ending = np.maximum(ending, 1e-300)
            return hazards.while_alive(rates[chosen] * -np.expm1(-ending) / ending, ending, elapsed)
        return hazards.while_alive(rates[chosen], -np.log1p(-ending.clip(0, 1 - 1e-16)), elapsed)

    return count


def _causes_that_end(posterior: SurvivalPosterior) -> list[bool]:
    if not posterior.recurrent:
        if posterior.delayed:
            warn(
                "No subject had a spell after an event in training, so every cause is taken to end "
                "follow-up, and this is its cumulative incidence. If events recur, fit with "
                "subject=, which says whose spell each row is."
            )
        return [True] * len(posterior.causes)
    if posterior.final_causes is None and len(posterior.causes) > 1:
        raise ValueError(
            "This model is from a release that did not record which causes end follow-up, so it "
            "cannot count one cause's events. Fit it again, or leave cause out to count all the "
            "events of a subject who stays at risk."
        )
    return posterior.final_causes or [False]

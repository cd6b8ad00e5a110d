"""Survival's training rows, which are watched over a span of periods."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from tsbart_jax._data.collapse import Reals, Tally
from tsbart_jax._data.features import Weights
from tsbart_jax._data.layout import Numbers, Occupied, number_distinct
from tsbart_jax._data.roles import Codes
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.target import Points
from tsbart_jax._outcomes.survival.periods import STEPS, Exposure


def tally_histories(
    codes: Codes,
    exposure: Exposure,
    weight: Weights,
    n_periods: int,
    subject: Numbers | None = None,
    whole: bool = False,
) -> Tally:
    """Periods survived and events, per profile and period, without a row per person and period.

    A cell's weight is the sum of the two. With `subject`, the units are spells that add up to one.
    With `whole`, every cell has a whole number of trials, as the latent sampler needs.
    """
    profile, example = number_distinct(*codes)
    # With the longest follow-up first, those at risk in a period are together at its block's start.
    np.maximum.at(last := np.zeros(len(example)), profile, exposure.stop)
    order = np.argsort(-np.ceil(last), kind="stable")
    profile, example = np.argsort(order)[profile], example[order]
    if subject is None:
        steps = [(STEPS * end).astype(np.int64) for end in exposure[:2]]
        unit, first = number_distinct(profile, *steps, *exposure[2:])
        profile, exposure, weight = profile[first], exposure.take(first), np.bincount(unit, weight)
    exposure = exposure.whole(weight) if whole else exposure
    (before, start), (after, stop) = np.modf(exposure.start), np.modf(exposure.stop)
    start, stop = start.astype(np.int64), stop.astype(np.int64)

    def by_period(period: Numbers, amounts: Reals | Bool[np.ndarray, " item"]) -> np.ndarray:
        flat = np.bincount(
            profile * (n_periods + 1) + period, amounts, len(example) * (n_periods + 1)
        )
        return flat.reshape(len(example), n_periods + 1)

    def survived(amounts: Reals) -> np.ndarray:
        whole = np.cumsum(by_period(start, amounts) - by_period(stop, amounts), axis=1)
        return whole + by_period(stop, amounts * after) - by_period(start, amounts * before)

    events = by_period(exposure.period, weight * exposure.event)
    occupied = np.nonzero(
        (survived(weight).round() if whole else survived(np.ones(len(weight)))) + events
    )
    trials = np.maximum(survived(weight)[occupied], 1e-9 * (events[occupied] == 0))
    trials = (trials.round() if whole else trials) + events[occupied]
    units = {
        "profile": profile,
        "start": start,
        "stop": stop,
        "event": exposure.event,
        "weight": weight,
    }
    units |= {"before": before, "after": after, "period": exposure.period}
    if subject is not None:
        units |= {"subject": subject, "weight": np.bincount(subject, weight) / np.bincount(subject)}
    return Tally(Occupied(codes[:, example], *occupied), trials, events[occupied], units)


@dataclass(frozen=True, kw_only=True)
class Spells(Rows):
    """The knots are the periods. A row has no one knot, and its position is its periods to exit."""

    entry: Points  # the periods to entry
    subject: Numbers | None  # whose spell each row is, if any subject has two
    recurrent: bool  # whether anyone is still followed after an event

    @property
    def spans(self) -> tuple[Points, Points]:
        """From entry to exit."""
        return self.entry, self.position

    @property
    def n_observations(self) -> Weights:
        """A subject's spells are together one observation, unless events recur."""
        if self.subject is None or self.recurrent:
            return super().n_observations
        return super().n_observations / np.bincount(self.subject)[self.subject]

    def weight_at_outset(self, group: Numbers) -> Weights:
        """Only first spells count, since it takes survival to have a later one."""
        whose = group if self.subject is None else self.subject
        first = np.full(whose.max() + np.int64(1), np.inf)
        np.minimum.at(first, whose, self.entry)
        return self.weight * (self.entry == first[whose])

    def histories(self, exposure: Exposure, whole: bool = False) -> list[Tally]:
        """Each shard's cells."""
        keys, n_periods = self.keys, len(self.knots)
        return [
            tally_histories(
                keys[:, p], exposure.take(p), self.weight[p], n_periods, self.subject, whole
            )
            for p in self.by_shard()
        ]

"""Turnbull's (1976) estimate of survival from intervals, which takes the place of Kaplan-Meier."""

import numpy as np

from tsbart_jax._data.features import Weights
from tsbart_jax._data.target import Points
from tsbart_jax._outcomes.survival.follow_up import FollowUp

MOST_ROUNDS, TOLERANCE = 5000, 1e-7  # of EM; of the change in any time's chance


def turnbull(follow_up: FollowUp, weight: Weights, times: Points) -> Points:
    """At these times. Where the data leave an event's time open, the curve drops at the last of it.

    EM works on the hazards, so that delayed entry changes only who is at risk.
    """
    assert follow_up.since is not None
    time, event, entry = follow_up.time.values, follow_up.event, follow_up.entry
    # An event can only matter at an upper end that is the first after some lower end or entry.
    exact, uppers = event & ~follow_up.in_interval, np.r_[np.unique(time[event]), np.inf]
    lowers = np.where(exact, np.nextafter(time, -np.inf), follow_up.since)
    entry = lowers * 0 - np.inf if entry is None else np.minimum(entry, lowers)
    support = np.union1d(uppers[np.searchsorted(uppers, np.r_[lowers, entry], "right")], np.inf)
    entered, first = (np.searchsorted(support, each, "right") for each in (entry, lowers))
    stop, size = np.searchsorted(support, np.where(event, time, np.inf), "right"), len(support)

    def over(begin: np.ndarray, end: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """At each time, the sum of the amounts of the rows whose range holds it."""
        steps = np.bincount(begin, amounts, size + 1) - np.bincount(end, amounts, size + 1)
        return np.cumsum(steps)[:-1]

    chance, n_entered = np.full(size, 1 / size), np.cumsum(np.bincount(entered, weight, size))
    for _ in range(MOST_ROUNDS):
        left = np.r_[np.cumsum(chance[::-1])[::-1], 0]
        of_row = np.maximum(left[first] - left[stop], 1e-12)
        events = chance * over(first, stop, weight / of_row).clip(0)
        at_risk = n_entered - np.r_[0, np.cumsum(events)[:-1]]
        hazard = np.r_[(events / np.maximum(at_risk, 1e-12))[:-1].clip(0, 1 - 1e-9), 1]
        chance, old = hazard * np.r_[1, np.cumprod(1 - hazard)[:-1]], chance
        if np.abs(chance - old).max() < TOLERANCE:
            break
    return (1 - np.r_[0, np.cumsum(chance)])[np.searchsorted(support, times, "right")].clip(0)

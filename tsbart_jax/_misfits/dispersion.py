"""Counts and events that do not vary as their model says.

`benchmarks/false_alarms.py` counts how often these checks warn of data that the model suits.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tsbart_jax._data.findings import Flag
from tsbart_jax._data.layout import number_distinct
from tsbart_jax._misfits.residuals import CHANCE, FEWEST, last_draws
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._types import Name

OVERDISPERSED, UNDERDISPERSED = 1.3, 0.75  # ratios of variances
SATURATED = 0.35  # effective parameters for each row
MANY_ZEROS = 0.03  # more than expected, as a share of the rows
MISSING_ZEROS = 15  # that are expected, where there are none
WRONG_POWER = 2.5  # the smallest counts' squared errors over the largest's, each over its variance
FEWEST_TRIALS, MIXED = 5, 0.3  # in a typical cell; the share of cells that have both outcomes
LIMIT = -special.ndtri(CHANCE / 4)  # standard errors


class Counted(NamedTuple):
    """The rows of counts, and their distributions under one draw."""

    copies: np.ndarray
    seen: np.ndarray
    mean: np.ndarray  # of a count that is no extra zero
    dispersion: np.ndarray
    extra: np.ndarray

    @staticmethod
    def of(fit: Fitted, chain: int) -> "Counted":
        """From a chain's last state."""
        parts, shards = [], fit.job.problems[0].shards
        for shard, carry in zip(shards, fit.candidate.chains[chain].states, strict=True):
            data: Any = shard.likelihood
            law = data.law(carry.state.working, np.asarray(carry.state.fit, float))
            arrays = np.broadcast_arrays(data.copies.ravel(), data.count.ravel(), *law)
            parts.append([array[arrays[0] > 0].astype(float) for array in arrays])
        return Counted(*map(np.concatenate, zip(*parts, strict=True)))

    def average(self, values: np.ndarray, rows: Any = slice(None)) -> tuple[float, float]:
        """The mean over these rows, and its standard error."""
        share = self.copies[rows] / self.copies[rows].sum()
        mean = share @ values[rows]
        return mean, np.sqrt(share**2 @ (values[rows] - mean) ** 2)


def misfit_counts(fit: Fitted, name: Name) -> list[str]:
    """At most one warning, since each of these faults can pass for a later one."""
    if fit.flagged(Flag.ODD_WEIGHTS):
        return []
    chains = [Counted.of(fit, i) for i in range(min(len(fit.candidate.chains), 4))]
    for check in (_underdispersed, _wrong_power, _wrong_zeros, _overdispersed):
        if found := check(fit, chains):
            return [f"The count {name!r} {found}"]
    return []


def _underdispersed(fit: Fitted, chains: list[Counted]) -> str | None:
    """Counts that are mostly 0 say little of their variance, so they count for less."""

    def ratio_and_error(rows: Counted) -> tuple[float, float]:
        weight = rows.copies / (1 + rows.mean)
        total = weight @ rows.mean
        error = np.sqrt(weight**2 @ (rows.mean + 2 * rows.mean**2)) / total
        return weight @ (rows.seen - rows.mean) ** 2 / total, error

    ratio, error = np.median(list(map(ratio_and_error, chains)), 0)
    if ratio > min(UNDERDISPERSED, 1 - LIMIT * error) or (
        _lacks_zeros(chains) and chains[0].mean.mean() < 4
    ):
        return None
    return (
        f"is underdispersed: it varies only {ratio:.2f} times as much as Poisson counts would, so "
        "bands are too wide. If it counts events out of a number of trials, give those to "
        "TSBARTClassifier. Otherwise use TSBARTRegressor, with variance='smooth' if need be."
    )


def _wrong_power(fit: Fitted, chains: list[Counted]) -> str | None:
    if fit.settings["dispersion"] != "learned" or len(chains[0].seen) < 4 * FEWEST:
        return None

    def at_both_ends(rows: Counted) -> list[float]:
        excess = 1 + (rows.dispersion + rows.extra) * rows.mean
        mean = (1 - rows.extra) * rows.mean
        squares, order = (rows.seen - mean) ** 2 / (mean * excess), np.argsort(rows.mean)
        small, large = order[: len(order) // 2], order[-len(order) // 4 :]
        # Another power helps only if the largest counts still vary more than Poisson's. The cap
        # keeps one outlying row from deciding that.
        beside_poisson = rows.average(np.minimum(squares * excess, 10), large)[0]
        return [rows.average(squares, small)[0], *rows.average(squares, large), beside_poisson]

    small, large, error, beside_poisson = np.median(list(map(at_both_ends, chains)), 0)
    if (
        large + 2 * LIMIT * error > 1
        or small < WRONG_POWER * large
        or beside_poisson < OVERDISPERSED
    ):
        return None
    return (
        "does not have a variance that grows as the square of its mean. The largest counts vary "
        f"only {large:.2g} times as much as the model says, so their bands are too wide and they "
        "count for too little. Set dispersion='power'."
    )


def _zeros(chains: list[Counted]) -> np.ndarray:
    """How many there are, how many are expected, and the standard error of the difference."""

    def of_chain(rows: Counted) -> list[float]:
        of_ordinary = np.exp(-np.log1p(rows.dispersion * rows.mean) / rows.dispersion)
        chance = rows.extra + (1 - rows.extra) * of_ordinary
        variance = rows.copies**2 @ (chance * (1 - chance))
        return [rows.copies @ (rows.seen == 0), rows.copies @ chance, np.sqrt(variance)]

    return np.median(list(map(of_chain, chains)), 0)


def _lacks_zeros(chains: list[Counted]) -> bool:
    seen, expected, error = _zeros(chains)
    return bool(seen == 0 and expected > max(MISSING_ZEROS, LIMIT * error))


def _wrong_zeros(fit: Fitted, chains: list[Counted]) -> str | None:
    seen, expected, error = _zeros(chains)
    if _lacks_zeros(chains):
        return (
            f"is never 0, where the model expects about {expected:,.0f} zeros. If a 0 cannot be "
            "recorded, as for the days of a stay in hospital, fit the count less 1, and add 1 to "
            "the predictions."
        )
    if seen - expected < max(LIMIT * error, MANY_ZEROS * chains[0].copies.sum()):
        return None
    if fit.settings["dispersion"] == "none" and _overdispersed(fit, chains):
        return None  # which gives many zeros too, and is the first thing to mend
    whole = "" if (chains[0].copies % 1 == 0).all() else ", which needs whole weights"
    return (
        f"has too many zeros: {seen:,.0f}, where the model expects about {expected:,.0f}. So its "
        f"intervals are too wide for the other counts. Set zeros='extra'{whole}."
    )


def _overdispersed(fit: Fitted, chains: list[Counted]) -> str | None:
    """For counts that were taken to be Poisson."""
    if fit.settings["dispersion"] != "none":
        return None
    rows = chains[0]
    mean = (1 - rows.extra) * rows.mean
    # A Poisson count's squared error less itself has a mean of 0, and a variance of 2 mean^2.
    squares = (rows.seen - mean) ** 2 - rows.seen - rows.extra * mean * rows.mean
    excess = rows.copies @ squares
    spread = np.sqrt(2 * rows.copies**2 @ (mean * (1 + rows.extra * rows.mean)) ** 2)
    ratio = 1 + excess / (rows.copies @ mean)
    if ratio >= OVERDISPERSED and excess >= -2 * special.ndtri(CHANCE) * spread:
        sign = f"varies {ratio:.1f} times as much as Poisson counts would, even about this fit"
    elif len(rows.copies) >= 2 * FEWEST and _parameters_per_row(fit) > SATURATED:
        sign = "takes nearly a parameter for each row to fit, as counts that are not Poisson do"
    else:
        return None
    return f"{sign}. So the trees chase noise, and bands are too narrow. Set dispersion='learned'."


def _parameters_per_row(fit: Fitted) -> float:
    """WAIC's effective number, which is a half or more for a row that the trees fit by itself."""
    sums, shard = fit.candidate.chains[0].states[0].waic, fit.job.problems[0].shards[0]
    return float(np.average(sums.squares, weights=shard.likelihood.unit_weight) / sums.count)


def overdispersed_trials(fit: Fitted, name: Name) -> list[str]:
    """For events out of trials, which are rows that have weights and both outcomes."""
    copies = fit.settings.get("weight_type", "frequency") == "frequency"
    if not (fit.flagged(Flag.WEIGHTED) and copies) or fit.flagged(Flag.ODD_WEIGHTS):
        return []
    chains, shards = last_draws(fit, fit.candidate), fit.job.problems[0].shards
    keys = [np.concatenate([s.bins.reshape(len(s.bins), -1) for s in shards], 1)]
    keys += [
        np.concatenate([s.marks[mark] for s in shards], None)[None] for mark in shards[0].marks
    ]
    numbers = [
        np.unique(row[chains[0].profile], return_inverse=True)[1] for key in keys for row in key
    ]
    batch = number_distinct(*numbers, chains[0].knot)[0]  # the sampler may have split a large one

    def totals(chain: Any, by_cell: Any) -> np.ndarray:
        return np.bincount(batch, chain.errors.copies * by_cell)

    trials, events = totals(chains[0], 1), totals(chains[0], chains[0].errors.response)
    mixed = np.mean((events > 0.01) & (events < trials - 0.01))
    if np.median(trials) < FEWEST_TRIALS or mixed < MIXED:
        return []

    def ratio_and_error(chain: Any) -> tuple[float, float]:
        variance = totals(chain, chain.errors.variance)
        total = (variance / (1 + variance)).sum()
        squares = totals(chain, chain.errors.error) ** 2 / (1 + variance)
        return squares.sum() / total, np.sqrt(
            ((variance + 2 * variance**2) / (1 + variance) ** 2).sum()
        ) / total

    ratio, error = np.median(list(map(ratio_and_error, chains)), 0)
    if ratio < max(OVERDISPERSED, 1 + LIMIT * error):
        return []
    return [
        f"The events in {name!r} are overdispersed: their numbers vary {ratio:.1f} times as much "
        "as a binomial's would, even about this fit. So the trees chase noise, and bands are too "
        "narrow. Give each batch of trials a label of its own in a new column, the same for its "
        "events and its non-events, and name that column as groups=."
    ]

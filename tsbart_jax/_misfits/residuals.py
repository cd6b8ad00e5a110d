"""The errors that the checks look at.

They are those of each chain's last state, so they need no prediction. Under the model, the errors
of one posterior draw are independent and follow the likelihood, which is what calibrates a check.
A misfit must be both beyond chance and large, and the median over the chains counts.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsbart_jax._data.findings import Flag
from tsbart_jax._data.layout import Numbers, number_distinct
from tsbart_jax._mcmc.likelihood import Errors
from tsbart_jax._misfits import response_shape
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._running.job import Candidate

CHANCE = 0.002  # of a false alarm, for each check
SLIGHT = 0.03  # noise below this share of sd(y) is mostly the model's own approximations
MOST_TESTED = 100  # columns
N_RANGES, FEWEST = 24, 25  # of the target, and the rows in each


class Residuals(NamedTuple):
    """One draw's errors, with each one's knot and its response less the fit."""

    errors: Errors
    knot: np.ndarray
    raw: np.ndarray
    profile: np.ndarray  # its place in the shards' rows of codes, laid end to end


def last_draws(fit: Fitted, candidate: Candidate) -> list[Residuals]:
    """The errors of the last state of each chain, up to four."""
    return [_residuals(fit, candidate, i) for i in range(min(len(candidate.chains), 4))]


def _residuals(fit: Fitted, candidate: Candidate, chain: int) -> Residuals:
    parts: list[list[np.ndarray]] = []
    shards = fit.job.problems[candidate.problem].shards
    for shard, carry in zip(shards, candidate.chains[chain].states, strict=True):
        fitted = np.asarray(carry.state.fit, float)
        errors = shard.likelihood.errors(carry.state.working, fitted)
        knot, raw = shard.cell_knots[errors.cell], errors.response - fitted.ravel()[errors.cell]
        profile = errors.cell % shard.bins[0].size + len(parts) * shard.bins[0].size
        parts.append([array[errors.copies > 0] for array in (*errors, knot, raw, profile)])
    *arrays, knot, raw, profile = map(np.concatenate, zip(*parts, strict=True))
    return Residuals(Errors(*arrays), knot, raw, profile)


def with_copies_joined(chains: list[Residuals]) -> list[Residuals]:
    """Some likelihoods list each copy of a weighted row, and those would pass for dependence."""
    first = chains[0]
    ranks = (np.unique(each, return_inverse=True)[1] for each in (first.raw, first.errors.response))
    number, example = number_distinct(first.knot, *ranks)
    copies = np.bincount(number, first.errors.copies)
    return [
        Residuals(
            Errors(*(array[example] for array in errors))._replace(copies=copies),
            *(array[example] for array in others),
        )
        for errors, *others in chains
    ]


def looks_skewed(fit: Fitted, chains: list[Residuals]) -> bool:
    """Whether the residuals are skewed, or most responses are piled on one value."""
    raw, copies = np.mean([chain.raw for chain in chains], axis=0), chains[0].errors.copies
    if fit.settings.get("errors") != "student" and (copies % 1 > 0).any():
        return fit.flagged(Flag.SKEWED)  # quadrature nodes keep moments, but no quantiles
    return fit.flagged(Flag.PILED) or response_shape.is_skewed(raw, copies)


def number_ranges(values: np.ndarray, copies: np.ndarray, most: int) -> np.ndarray:
    """Number runs of knots, or of codes, that have about equal weight."""
    mass = np.bincount(values, copies)
    n_ranges = np.clip(len(values) // FEWEST, 1, most)
    number = ((np.cumsum(mass) - mass / 2) / mass.sum() * n_ranges).astype(np.int64)
    return np.unique(number[values], return_inverse=True)[1]


def effective_rows(ranges: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The effective number of rows in each range, given their weights."""
    mass = np.bincount(ranges, count)
    return np.minimum(mass**2 / np.bincount(ranges, count**2), mass)


def describe_span(fit: Fitted, knot: np.ndarray) -> str:
    """Where these knots lie on the target, for a message."""
    target, ends = fit.target, fit.job.problems[0].knots[[knot.min(), knot.max()]]
    values = target.axis.value(ends)
    return f"where {target.name!r} is {target.describe_range(values)}"


class Pairs(NamedTuple):
    """What the pairs of errors within some sets of rows show.

    If the errors are independent, the products of pairs sum to about zero. That sum is judged
    against the errors' own sizes, so neither heavy tails nor uneven noise can pass for dependence.
    """

    score: float  # standard normal if the errors are independent
    correlation: float
    inflation: float  # of the variance of a set's sum

    @staticmethod
    def within(sets: Numbers, chains: list[Residuals]) -> "Pairs":
        """The median over the chains."""
        return Pairs(*np.median([_pairs(sets, chain) for chain in chains], axis=0))


def _pairs(sets: Numbers, chain: Residuals) -> tuple[float, float, float]:
    errors: Float[np.ndarray, " item"] = chain.errors.copies * chain.errors.error
    total, squares, fourths = (np.bincount(sets, errors**power) for power in (1, 2, 4))
    products = (total**2 - squares).sum()
    variance = max(2 * (squares**2 - fourths).sum(), 1e-300)
    most = max((np.bincount(sets) - 1).clip(0) @ squares, 1e-300)
    return products / np.sqrt(variance), products / most, 1 + products / max(squares.sum(), 1e-300)

"""Rows that the model takes as independent, and whose errors go together.

Under the model the errors of one posterior draw are independent, so the products of pairs of them
sum to about zero. That sum is judged against the errors' own sizes, so neither heavy tails nor
uneven noise can pass for dependence.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from tsbart_jax._checks import warn
from tsbart_jax._data.findings import Flag
from tsbart_jax._data.layout import number_distinct
from tsbart_jax._data.rows import Rows
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._fitting.misfit import CHANCE, MOST_TESTED, Residuals, last_draws

FEWEST_KNOTS, RUNS = 50, (1, 2, 4)  # of a series; and the knots in each run whose errors are summed
PERSISTENT = 1.25  # the variance of such a sum, over that which independent errors would give
# Of the mean curve: its turning points; the kurtosis of its slopes; one frequency's share of those.
MANY_TURNS, LOCAL, CYCLE = 16, 4.5, 0.35
EVEN = 0.15  # the most that a series' rows stray from a uniform distribution function
SHORT_SPAN = 0.25  # of the target's range: groups within it are spells of one series
SHARED = 0.25  # the correlation of errors within a part of a group
FEWEST_SPLIT, SPLIT_SHARE = 5, 0.2  # groups that hold several subjects
MOST_COHORTS, FEWEST_CODES = 100, 10  # in a column that names cohorts; in one that marks subjects

Numbers = Int[np.ndarray, " item"]


class Pairs(NamedTuple):
    """What the pairs of errors within some sets show."""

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


def misfits(fit: Fit) -> list[str]:
    """For any outcome. Each text has its remedy."""
    if not fit.schema.groupings and len(fit.job.problems[0].knots) < FEWEST_KNOTS:
        return []
    if fit.flagged(Flag.ODD_WEIGHTS) or fit.flagged(Flag.REUSED_LABELS):  # which have had a warning
        return []
    for candidate in fit.candidates:
        chains = last_draws(fit, candidate)
        shards = fit.job.problems[candidate.problem].shards
        groups = {
            mark: np.concatenate([s.marks[mark] for s in shards], None)[chains[0].profile]
            for mark in fit.schema.groupings
        }
        codes = np.concatenate([s.bins.reshape(len(s.bins), -1)[:MOST_TESTED] for s in shards], 1)
        found = _split_groups(fit, chains, groups, codes) or _persistent(fit, chains, groups)
        if found:
            return [found]
    return []


def _persistent(fit: Fit, chains: list[Residuals], groups: dict[str, Numbers]) -> str | None:
    """Noise that rows share when they are near one another in the target."""
    knots, knot = fit.job.problems[0].knots, chains[0].knot
    if len(knots) < FEWEST_KNOTS or any(_are_spells(g, knots[knot]) for g in groups.values()):
        return None
    # Only a series has neighbours in time. Houses of one size may be alike for other reasons.
    if fit.target.units.kind == "number" and not _evenly_spread(fit.target.axis.value(knots)[knot]):
        return None
    found = [Pairs.within(knot // size, chains) for size in RUNS]
    limit = -special.ndtri(CHANCE / len(RUNS))
    if any(pairs.score > limit and pairs.inflation > PERSISTENT for pairs in found):
        sign = "neighbouring rows miss the fit in the same direction"
    elif _swings_like_noise(fit):
        sign = "the mean curve swings up and down quickly, with no rhythm"
    else:
        return None
    return (
        f"The noise seems to be correlated along {fit.target.name!r}: {sign}, as in a series whose "
        "noise persists from one day to the next. So curves follow that noise, and bands are too "
        "narrow. Combine the rows into intervals that are several times as long as the noise "
        "persists, such as months, or add a column of those intervals and name it in groups=."
    )


def _swings_like_noise(fit: Fit) -> bool:
    """In a short series the baseline takes up the noise, which leaves nothing in the errors.

    It then turns often. Unlike a jump or a spike it does so everywhere, and unlike a cycle at no
    one frequency.
    """
    if (term := fit.candidate.terms.get("baseline")) is None:
        return False
    draws = np.concatenate([chain.terms["baseline"]["coefficients"] for chain in fit.draws()[0]])
    knots = fit.job.problems[0].knots
    slopes = np.diff(term.basis(np.linspace(0, 1, len(knots))) @ draws.mean(0))
    if np.count_nonzero(np.diff(np.sign(slopes))) < MANY_TURNS:
        return False
    power = np.abs(np.fft.rfft(slopes - slopes.mean())) ** 2
    strongest = np.convolve(power, np.ones(2)).max() / power.sum()
    return bool(np.mean(slopes**4) < LOCAL * np.mean(slopes**2) ** 2 and strongest < CYCLE)


def _evenly_spread(values: Float[np.ndarray, " item"]) -> bool:
    shares = (np.sort(values) - values.min()) / (np.ptp(values) or 1)
    return bool(np.abs(shares - np.linspace(0, 1, len(shares))).max() < EVEN)


def _are_spells(group: Numbers, position: Float[np.ndarray, " item"]) -> bool:
    """Whether most groups cover a short stretch of the target, and so carry the noise there."""
    low, high = np.full(group.max() + 1, np.inf), np.full(group.max() + 1, -np.inf)
    np.minimum.at(low, group, position)
    np.maximum.at(high, group, position)
    return bool(np.median((high - low)[np.isfinite(low)]) < SHORT_SPAN)


def _split_groups(
    fit: Fit, chains: list[Residuals], groups: dict[str, Numbers], codes: np.ndarray
) -> str | None:
    """Groups whose rows, divided by another column, differ by more than the model allows."""
    schema = fit.schema
    names = {mark: schema.names[each.position] for mark, each in schema.groupings.items()}
    columns = {names[mark]: group for mark, group in groups.items()} | {
        feature.name: column[chains[0].profile]
        for feature, column in zip(schema.usable.values(), codes if groups else (), strict=False)
    }
    limit = -special.ndtri(CHANCE / max(len(columns) * len(groups), 1))
    for mark, group in groups.items():
        for name, column in columns.items():
            parts, example = number_distinct(group, column)
            if _mostly_split(group[example]):
                pairs = Pairs.within(parts, chains)
                if pairs.score > limit and pairs.correlation > SHARED:
                    return _reused(names[mark], name, "miss the fit in different ways")
    return None


def check_labels(rows: Rows) -> bool:
    """Warn of labels that restart, as the covariates show. Trees could hide that in the errors.

    A column divides the labels into parts that share values of the target, and another column,
    with many values, is constant within each part and differs between them, as an age would.
    """
    schema, (codes, marks) = rows.schema, rows.design
    features = list(zip(schema.usable.values(), codes[:MOST_TESTED], strict=False))
    cohorts = {schema.names[g.position]: marks[mark] for mark, g in schema.groupings.items()}
    cohorts |= {f.name: column for f, column in features if f.n_codes <= MOST_COHORTS}
    traits = {f.name: column for f, column in features if f.n_codes >= FEWEST_CODES}
    for mark, groups in schema.groupings.items() if traits and len(rows.knot) else ():
        group = marks[mark]
        if not _mostly_split(group, number_distinct(group, rows.knot)[1]):
            continue
        for name, cohort in cohorts.items():
            parts, example = number_distinct(group, cohort)
            if 2 * len(example) > len(group) or not _mostly_split(group[example]):
                continue
            if len(example) < FEWEST_SPLIT * len(np.unique(cohort)):  # it is no cohort's name
                continue
            for trait, column in traits.items():
                fixed = trait != name and (column == column[example][parts]).all()
                if fixed and len(number_distinct(group, column)[1]) > 0.8 * len(example):
                    sign = f"each have their own {trait!r}, at the same {rows.target.name!r}"
                    warn(_reused(schema.names[groups.position], name, sign))
                    return True
    return False


def _mostly_split(group: Numbers, distinct: Numbers | None = None) -> bool:
    """Whether many groups have several items or, if given, more items than `distinct` ones."""
    sizes = np.bincount(group)
    n_split = (sizes > (1 if distinct is None else np.bincount(group[distinct]))).sum()
    return bool(n_split >= max(FEWEST_SPLIT, SPLIT_SHARE * np.count_nonzero(sizes)))


def _reused(name: object, column: object, sign: str) -> str:
    return (
        f"The labels in the groups column {name!r} seem to be reused for more than one subject: "
        f"rows with one label and different values of {column!r} {sign}. Strangers then share an "
        f"effect, and bands are too narrow. If the labels restart, join {column!r} to them to make "
        "them unique. If these are the same subjects, add that joined column to groups= as well."
    )

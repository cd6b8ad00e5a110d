"""A treatment's lines in the summary, and whether each row has like rows in every arm."""

import numpy as np
from scipy import special

from tsbart_jax._checks import warn
from tsbart_jax._components.treatment import propensity
from tsbart_jax._components.treatment.arms import Arms
from tsbart_jax._components.treatment.dose import Dose
from tsbart_jax._components.treatment.exposure import ARM, exposure_in
from tsbart_jax._components.treatment.many_arms import ManyArms
from tsbart_jax._data import hosts
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.target import Points
from tsbart_jax._types import Name

LONG_ODDS, MOST_APART = 50.0, 0.05  # against an arm, beside its overall odds; a share of the rows
FEW_SEEN = 0.06  # rows of an arm where it is said to be unlikely, over its share of all
N_RANGES = 20  # of the target
EXPECTED = 12  # rows of an arm that a range must lack before that is more than chance

Apart = tuple[np.ndarray, list[np.ndarray]]  # which rows, and the ends of each span of the target


def describe_treatment(rows: Rows, findings: Findings) -> None:
    """Describe any treatment, with a warning where its arms do not overlap."""
    schema, found = rows.schema, findings.facts
    if (exposure := exposure_in(schema)) is None:
        return
    name, columns = schema.names[exposure.position], [schema.names[i] for i in exposure.sources]
    given = f"the column {', '.join(map(str, columns))}" if columns else "the same for all"
    if isinstance(exposure, Dose):
        found["treatment"] = f"{name}: a dose {exposure.span}, against {exposure.reference}"
        found["expected dose"] = given if columns else "estimated by an additive model"
        return
    assert isinstance(exposure, Arms | ManyArms)
    shares = np.bincount(rows.design.marks[ARM], rows.weight, len(exposure.labels))
    shares = hosts.total(shares) / hosts.total(shares.sum())
    compared = [f"{exposure.labels[k]} ({shares[k]:.0%})" for k, _ in exposure.compared]
    control = exposure.labels[exposure.reference.mark]
    found["treatment"] = f"{name}: {', '.join(compared)} against {control}"
    found["propensity"] = "estimated by cross-fitting" if exposure.tables else given
    if isinstance(exposure, Arms):
        apart = _check(rows, name, [0, 1], _apart_by_two_arms(rows, exposure), "the other arm")
        found["overlap"] = f"{1 - apart:.1%} of the rows have like ones in the other arm"
        return
    chances = exposure.chances(rows.design.codes)
    for k in exposure.listed:
        lacking = _apart_from_arm(rows, k, chances[k], shares[k])
        apart = _check(rows, name, [k], lacking, f"the arm {exposure.labels[k]!r}")
        found[f"overlap with {exposure.labels[k]}"] = f"{1 - apart:.1%} of the rows have like ones"


def _check(rows: Rows, name: Name, arms: list[int], by_covariates: np.ndarray, where: str) -> float:
    """Warn if many rows have no like rows in one of these arms. Gives their share."""
    by_target, spans = (
        _apart_in_time(rows, arms, *rows.spans) if rows.spans else _apart_along_target(rows, arms)
    )
    shares = [
        rows.weight @ apart / rows.weight.sum()
        for apart in (by_covariates, by_target, by_covariates | by_target)
    ]
    places = ["in the covariates"] * bool(shares[0] > MOST_APART)
    if shares[1] > MOST_APART:
        ranges = " or ".join(map(rows.target.describe_range, spans[:3]))
        places.append(f"where {rows.target.name!r} is {ranges}")
    if places:
        warn(
            f"The arms of the treatment {name!r} do not overlap {', nor '.join(places)}: "
            f"{shares[2]:.0%} of the rows have almost no like rows in {where}. Their effects are "
            "extrapolated. Keep to the rows that could have had "
            + ("either arm." if arms[1:] else "that arm.")
        )
    return float(shares[2])


def _apart_by_two_arms(rows: Rows, arms: Arms) -> np.ndarray:
    codes = rows.design.codes
    if arms.feature is None:
        return np.zeros(len(rows.weight), bool)
    if arms.tables:
        logits = propensity.logits(arms.tables, codes[: len(arms.tables)])
    else:
        logits = special.logit(arms.feature.centres.clip(1e-9, 1 - 1e-9))[codes[-1] - 1]
    apart = np.abs(logits - special.logit(arms.share)) > np.log(LONG_ODDS)
    apart |= _in_corners(rows, [0, 1])
    # A model's tails can also overreach, so the rows themselves must bear it out.
    for side in (logits > special.logit(arms.share), logits <= special.logit(arms.share)):
        treated = rows.design.marks[ARM][apart & side]
        if (
            len(treated)
            and min(treated.mean() / arms.share, (1 - treated.mean()) / (1 - arms.share)) > FEW_SEEN
        ):
            apart &= ~side
    return apart


def _apart_from_arm(rows: Rows, arm: int, chance: np.ndarray, share: float) -> np.ndarray:
    """The rows that had almost no chance of one arm of several, if the rows bear that out."""
    unlikely = special.logit(chance) < special.logit(share) - np.log(LONG_ODDS)
    had = rows.design.marks[ARM][unlikely] == arm
    return (unlikely & (had.sum() <= FEW_SEEN * share * len(had))) | _in_corners(rows, [arm])


def _in_corners(rows: Rows, arms: list[int]) -> np.ndarray:
    """A smooth model misses a corner that lacks an arm, so each column is searched as well."""
    apart = np.zeros(len(rows.weight), bool)
    for column in rows.design.codes[: len(rows.schema.usable)]:
        apart |= _lacking(rows, arms, _ranges(column))
    return apart


def _apart_along_target(rows: Rows, arms: list[int]) -> Apart:
    """The rows where the target lacks one of the arms, and the ends of each such span."""
    ranges = _ranges(rows.position)
    apart = _lacking(rows, arms, ranges)
    spans = [
        rows.position[(ranges >= a) & (ranges < b)]
        for a, b in _runs(np.bincount(ranges, apart) > 0)
    ]
    return apart, [rows.target.axis.value(np.array([t.min(), t.max()])) for t in spans]


def _apart_in_time(rows: Rows, arms: list[int], entry: Points, leaving: Points) -> Apart:
    """The same for the periods in which no one of an arm is at risk."""
    first, end = np.floor(entry).astype(int), np.ceil(leaving).astype(int)
    end, n_edges = np.maximum(end, first), len(rows.knots) + 1
    apart, spans = np.zeros(len(first), bool), []
    for arm in (rows.design.marks[ARM] == k for k in arms):
        at_risk = np.cumsum(np.bincount(first, arm, n_edges) - np.bincount(end, arm, n_edges))
        for a, b in _runs(at_risk[:-1] == 0):
            alone = (first < b) & (end > a)
            if rows.weight @ alone * np.average(arm, weights=rows.weight) >= EXPECTED:
                apart |= alone
                spans.append(rows.target.grid[[a, b - 1]])
    return apart, sorted(spans, key=min)


def _runs(mask: np.ndarray) -> np.ndarray:
    """The start and the stop of each run of true values."""
    return np.flatnonzero(np.diff(np.r_[0, mask, 0])).reshape(-1, 2)


def _ranges(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(
        np.unique(np.quantile(values, np.arange(1, N_RANGES) / N_RANGES)), values
    )


def _lacking(rows: Rows, arms: list[int], ranges: np.ndarray) -> np.ndarray:
    """The rows in runs of neighbouring ranges that lack an arm of which they should have many."""
    arm = rows.design.marks[ARM]
    sizes = np.bincount(ranges, rows.weight)
    apart = np.zeros(len(ranges), bool)
    for in_arm in (arm == k for k in arms):
        counts = np.bincount(ranges, in_arm)
        run = np.cumsum(counts > 0)
        expected = np.bincount(run, sizes * (counts == 0))[run] * np.average(
            in_arm, weights=rows.weight
        )
        apart |= ((counts == 0) & (expected >= EXPECTED))[ranges]
    return apart

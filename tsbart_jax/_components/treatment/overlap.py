"""Whether the rows of each arm have like rows in the other."""

import numpy as np
from scipy import special

from tsbart_jax._checks import warn
from tsbart_jax._components.treatment import propensity
from tsbart_jax._components.treatment.arms import ARM, arms_of
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.target import Points

LONG_ODDS, MOST_APART = 50.0, 0.05  # against an arm, beside its overall odds; a share of the rows
N_RANGES = 20  # of the target
EXPECTED = 12  # rows of an arm that a range must lack before that is more than chance

Apart = tuple[np.ndarray, list[np.ndarray]]  # which rows, and the ends of each span of the target


def check_arms(rows: Rows, findings: Findings) -> None:
    """Describe any treatment, with a warning where its arms do not overlap."""
    schema, found = rows.schema, findings.facts
    if not (arms := arms_of(schema)):
        return
    name, treated = schema.names[arms.position], arms.share if arms.treated else 1 - arms.share
    found["treatment"] = (
        f"{name}: {arms.labels[arms.treated]} ({treated:.0%}) against "
        f"{arms.labels[1 - arms.treated]}"
    )
    given = "the same for all" if arms.source is None else f"the column {schema.names[arms.source]}"
    found["propensity"] = "estimated by cross-fitting" if arms.tables else given
    by_covariates = _apart_in_covariates(rows)
    by_target, spans = (
        _apart_in_time(rows, *rows.spans) if rows.spans else _apart_along_target(rows)
    )
    shares = [
        rows.weight @ apart / rows.weight.sum()
        for apart in (by_covariates, by_target, by_covariates | by_target)
    ]
    found["overlap"] = f"{1 - shares[2]:.1%} of the rows have like ones in the other arm"
    places = ["in the covariates"] * bool(shares[0] > MOST_APART)
    if shares[1] > MOST_APART:
        ranges = " or ".join(map(rows.target.describe_range, spans[:3]))
        places.append(f"where {rows.target.name!r} is {ranges}")
    if places:
        warn(
            f"The arms of the treatment {name!r} do not overlap {', nor '.join(places)}: "
            f"{shares[2]:.0%} of the rows have almost no like rows in the other arm. Their effects "
            "are extrapolated. Keep to the rows that could have had either arm."
        )


def _apart_in_covariates(rows: Rows) -> np.ndarray:
    arms, codes = arms_of(rows.schema), rows.design.codes
    assert arms is not None
    if arms.feature is None:
        return np.zeros(len(rows.weight), bool)
    if arms.tables:
        logits = propensity.logits(arms.tables, codes[: len(arms.tables)])
    else:
        logits = special.logit(arms.feature.centres.clip(1e-9, 1 - 1e-9))[codes[-1] - 1]
    apart = np.abs(logits - special.logit(arms.share)) > np.log(LONG_ODDS)
    # A smooth model misses a corner that only one arm has, so each column is searched as well.
    for column in codes[: len(rows.schema.usable)]:
        apart |= _one_armed(rows, _ranges(column))
    # A model's tails can also overreach, so the rows themselves must bear it out.
    for side in (logits > special.logit(arms.share), logits <= special.logit(arms.share)):
        treated = rows.design.marks[ARM][apart & side]
        if (
            len(treated)
            and min(treated.mean() / arms.share, (1 - treated.mean()) / (1 - arms.share)) > 0.06
        ):
            apart &= ~side
    return apart


def _apart_along_target(rows: Rows) -> Apart:
    """The rows where the target has one arm, and the ends of each such span."""
    ranges = _ranges(rows.position)
    apart = _one_armed(rows, ranges)
    spans = [
        rows.position[(ranges >= a) & (ranges < b)]
        for a, b in _runs(np.bincount(ranges, apart) > 0)
    ]
    return apart, [rows.target.axis.value(np.array([t.min(), t.max()])) for t in spans]


def _apart_in_time(rows: Rows, entry: Points, leaving: Points) -> Apart:
    """The same for the periods in which no one of an arm is at risk."""
    first, end = np.floor(entry).astype(int), np.ceil(leaving).astype(int)
    end, n_edges = np.maximum(end, first), len(rows.knots) + 1
    apart, spans = np.zeros(len(first), bool), []
    for arm in (rows.design.marks[ARM] == 0, rows.design.marks[ARM] == 1):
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


def _one_armed(rows: Rows, ranges: np.ndarray) -> np.ndarray:
    """The rows in runs of neighbouring ranges that lack an arm of which they should have many."""
    arm = rows.design.marks[ARM]
    sizes = np.bincount(ranges, rows.weight)
    apart = np.zeros(len(ranges), bool)
    for in_arm in (arm == 0, arm == 1):
        counts = np.bincount(ranges, in_arm)
        run = np.cumsum(counts > 0)
        expected = np.bincount(run, sizes * (counts == 0))[run] * np.average(
            in_arm, weights=rows.weight
        )
        apart |= ((counts == 0) & (expected >= EXPECTED))[ranges]
    return apart

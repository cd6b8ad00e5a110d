"""What the training rows say of their own design: repeated measures, and a treatment's arms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._checks import warn
from tsbart_jax._data import propensity
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.layout import number_distinct
from tsbart_jax._data.rows import Rows

LONG_ODDS, MOST_APART = 50.0, 0.05  # against an arm, beside its overall odds; a share of the rows
N_RANGES = 20  # of the target
EXPECTED = 12  # rows of an arm that a range must lack before that is more than chance
SAMPLE_SIZE = 4096

Apart = tuple[np.ndarray, list[np.ndarray]]  # which rows, and the ends of each span of the target


def check_repeats(rows: Rows, findings: Findings) -> None:
    """Without groups, say if the rows look like they need them."""
    if not rows.schema.groups and _look_repeated(rows):
        advice = "repeated measures. If they are, set groups=, or bands are too narrow"
        findings.facts["rows look like"] = advice


def check_arms(rows: Rows, findings: Findings, apart_in_target: Callable[[Rows], Apart]) -> None:
    """Describe any treatment, with a warning where its arms do not overlap."""
    schema, found = rows.schema, findings.facts
    if not (arms := schema.arms):
        return
    name, treated = schema.names[arms.position], arms.share if arms.treated else 1 - arms.share
    found["treatment"] = (
        f"{name}: {arms.labels[arms.treated]} ({treated:.0%}) against "
        f"{arms.labels[1 - arms.treated]}"
    )
    given = "the same for all" if arms.source is None else f"the column {schema.names[arms.source]}"
    found["propensity"] = "estimated by cross-fitting" if arms.tables else given
    by_covariates = _apart_in_covariates(rows)
    by_target, spans = apart_in_target(rows)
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


def sample(rows: Rows) -> dict[str, Any]:
    """The rows or, of many, a sample."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(rows.weight))[:SAMPLE_SIZE])
    codes, marks = rows.design.take(chosen)
    return {
        "codes": codes,
        "marks": marks,
        "position": rows.position[chosen],
        "weight": rows.weight[chosen],
    }


def _look_repeated(rows: Rows) -> bool:
    """Profiles that one column nearly tells apart, each seen at several distinct values of t."""
    codes, n_rows = rows.design.codes, len(rows.weight)
    profile, examples = number_distinct(*codes)
    finest = max((feature.n_codes for feature in rows.schema.usable.values()), default=0)
    if not 10 <= len(examples) <= n_rows / 2 or finest < min(0.6 * len(examples), 200):
        return False
    on_a_grid = len(rows.knots) <= 3 * n_rows / len(examples)
    return (len(codes) > 1 or on_a_grid) and len(
        number_distinct(profile, rows.knot)[1]
    ) > 0.95 * n_rows


def _apart_in_covariates(rows: Rows) -> np.ndarray:
    arms, codes = rows.schema.arms, rows.design.codes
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
        treated = rows.design.marks["arm"][apart & side]
        if (
            len(treated)
            and min(treated.mean() / arms.share, (1 - treated.mean()) / (1 - arms.share)) > 0.06
        ):
            apart &= ~side
    return apart


def apart_along_target(rows: Rows) -> Apart:
    """The rows where the target has one arm, and the ends of each such span."""
    ranges = _ranges(rows.position)
    apart = _one_armed(rows, ranges)
    spans = [
        rows.position[(ranges >= a) & (ranges < b)]
        for a, b in _runs(np.bincount(ranges, apart) > 0)
    ]
    return apart, [rows.target.axis.value(np.array([t.min(), t.max()])) for t in spans]


def apart_in_time(rows: Rows) -> Apart:
    """The same for the periods in which no one of an arm is at risk."""
    assert rows.entry is not None
    first, end = np.floor(rows.entry).astype(int), np.ceil(rows.position).astype(int)
    end, n_edges = np.maximum(end, first), len(rows.knots) + 1
    apart, spans = np.zeros(len(first), bool), []
    for arm in (rows.design.marks["arm"] == 0, rows.design.marks["arm"] == 1):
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
    arm = rows.design.marks["arm"]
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

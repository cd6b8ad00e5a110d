"""What the training rows say of their own design: repeated measures, and a treatment's arms."""

from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._checks import warn
from tsbart_jax._data import propensity
from tsbart_jax._data.layout import group
from tsbart_jax._data.rows import Rows

LONG_ODDS, MOST_APART = 50.0, 0.05  # against an arm, beside its overall odds; a share of the rows
N_RANGES, EXPECTED = (
    20,
    12,
)  # of the target; the rows of an arm that a range could be expected to have
SAMPLE_SIZE = 4096


def facts(rows: Rows, by_period: bool) -> dict[str, str]:
    """For the summary, with a warning where the arms do not overlap."""
    schema, found = rows.schema, {}
    if schema.groups:
        found["groups"] = (
            f"{schema.names[schema.groups.position]}, {len(schema.groups.labels):,} of them"
        )
    elif not by_period and _look_repeated(rows):
        found["rows look like"] = (
            "repeated measures. If they are, set groups=, or bands are too narrow"
        )
    if not (arms := schema.arms):
        return found
    name, treated = schema.names[arms.position], arms.share if arms.treated else 1 - arms.share
    found["treatment"] = (
        f"{name}: {arms.labels[arms.treated]} ({treated:.0%}) against "
        f"{arms.labels[1 - arms.treated]}"
    )
    given = "the same for all" if arms.source is None else f"the column {schema.names[arms.source]}"
    found["propensity"] = "estimated by cross-fitting" if arms.tables else given
    by_covariates, by_target = _apart_in_covariates(rows), _apart_along_target(rows, by_period)
    shares = [
        rows.weight @ own / rows.weight.sum()
        for own in (by_covariates, by_target, by_covariates | by_target)
    ]
    found["overlap"] = f"{1 - shares[2]:.1%} of the rows have like ones in the other arm"
    places = ["in the covariates"] * bool(shares[0] > MOST_APART)
    if shares[1] > MOST_APART:
        t = rows.position[by_target]
        ends = np.array([t.min(), t.max()])
        ends = (
            np.interp(ends, np.arange(len(rows.knots)) + 1, rows.target.grid)
            if by_period
            else rows.target.axis.value(ends)
        )
        low, high = (
            f"{own:.4g}" if isinstance(own, float) else own
            for own in rows.target.units.present(ends)
        )
        places.append(f"where {rows.target.name!r} is from {low} to {high}")
    if places:
        warn(
            f"The arms of the treatment {name!r} do not overlap {', nor '.join(places)}: "
            f"{shares[2]:.0%} of the rows have almost no like rows in the other arm. Their effects "
            "are extrapolated. Keep to the rows that could have had either arm."
        )
    return found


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
    profile, examples = group(*codes)
    finest = max((own.n_codes for own in rows.schema.usable.values()), default=0)
    if not 10 <= len(examples) <= n_rows / 2 or finest < min(0.6 * len(examples), 200):
        return False
    on_a_grid = len(rows.knots) <= 3 * n_rows / len(examples)
    return (len(codes) > 1 or on_a_grid) and len(group(profile, rows.knot)[1]) > 0.95 * n_rows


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


def _apart_along_target(rows: Rows, by_period: bool) -> np.ndarray:
    if not by_period:
        return _one_armed(rows, _ranges(rows.position))
    arm, last = rows.design.marks["arm"], rows.position
    return last > min(last[arm == own].max(initial=0) for own in (0, 1)) + 1


def _ranges(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(
        np.unique(np.quantile(values, np.arange(1, N_RANGES) / N_RANGES)), values
    )


def _one_armed(rows: Rows, ranges: np.ndarray) -> np.ndarray:
    """The rows in runs of neighbouring ranges that lack an arm of which they should have many."""
    arm, sizes, apart = rows.design.marks["arm"], np.bincount(ranges), np.zeros(len(ranges), bool)
    for own in (arm == 0, arm == 1):
        counts = np.bincount(ranges, own)
        run = np.cumsum(counts > 0)
        expected = np.bincount(run, sizes * (counts == 0))[run] * own.mean()
        apart |= ((counts == 0) & (expected >= EXPECTED))[ranges]
    return apart

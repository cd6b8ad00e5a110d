"""The baseline's terms: the paper's fixed means, or a sampled curve and where it starts."""

import numpy as np
from scipy import special

from tsbart_jax._data import hosts
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.target import Points
from tsbart_jax._fitting.event_totals import EventTotals
from tsbart_jax._fitting.evidence import Smooth, Totals, fit_probit, fit_smooth, normal_totals
from tsbart_jax._fitting.settings import Settings
from tsbart_jax._fitting.shards import HEAVY
from tsbart_jax._model.baseline import Baseline
from tsbart_jax._terms.base import Term
from tsbart_jax._terms.curve import CurveTerm
from tsbart_jax._terms.fixed import FixedTerm

STEP = 1e-6


def normal_baseline(settings: Settings, rows: Rows, y: Points) -> tuple[dict[str, Term], Points]:
    """From all hosts' totals at each knot. Also gives the fixed part, for each row."""
    totals = normal_totals(rows.knots, rows.knot, rows.weight, y)
    periodic = bool(rows.target.axis.period)
    if settings.baseline == "mean":
        curve = Baseline(rows.knots, totals.mean, periodic=periodic)
        return {"offset": FixedTerm(curve)}, curve(rows.position)
    # Weights that ask for the noise to be fitted must not do so before the trees have begun.
    share = min(hosts.total(np.minimum(rows.weight, HEAVY).sum()) / totals.weight.sum(), 1)
    light = Totals(
        rows.knots,
        share * totals.weight,
        totals.mean,
        share * totals.squares,
        share * totals.weight.sum(),
    )
    smooth = fit_smooth(light, periodic)
    term = curve_term(smooth, totals.weight * np.exp(-2 * smooth.log_settings[2]))
    # The sampler sees the curve at the knots, so take out its starting slope around each of them.
    slope = (smooth(rows.knots + STEP) - smooth(rows.knots - STEP)) / (2 * STEP)
    return {"baseline": term}, slope[rows.knot] * (rows.position - rows.knots[rows.knot])


def probit_baseline(
    settings: Settings, rows: Rows, counts: EventTotals, offset: Points | None = None
) -> tuple[dict[str, Term], Points]:
    """From the counts at each knot. Also gives the fixed part, by default the overall rate."""
    periodic, (trials, events, _) = bool(rows.target.axis.period), counts
    if offset is None:
        offset = np.full(len(trials), special.ndtri((events.sum() + 0.5) / (trials.sum() + 1)))
    if settings.baseline == "mean":
        means = counts.rough_probits(offset) if counts.rates else counts.probits(0.5, 1)
        offset = np.where(trials > 0, means, offset)
    curve = Baseline(rows.knots, offset, periodic=periodic)
    terms: dict[str, Term] = {"offset": FixedTerm(curve)}
    fixed = curve(rows.knots)
    if settings.baseline == "mean":
        return terms, fixed
    sampled = curve_term(*fit_probit(rows.knots, counts, fixed, periodic))
    return {"baseline": sampled, **terms}, fixed


def curve_term(smooth: Smooth, precision: Points) -> CurveTerm:
    """A sampled baseline that starts at this fit."""
    return CurveTerm(smooth.cosines, smooth.log_settings[:2], smooth.coefficients, precision)

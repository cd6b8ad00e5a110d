"""Counts of events into the sampler's arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tsbart_jax._components.baseline.component import baseline_terms, curve_term
from tsbart_jax._components.baseline.fixed import Baseline
from tsbart_jax._data import hosts
from tsbart_jax._data.collapse import Tally
from tsbart_jax._data.layout import Layout, Numbers, Occupied
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.target import Points
from tsbart_jax._mcmc.likelihood import Likelihood
from tsbart_jax._outcomes.probit.event_totals import EventTotals
from tsbart_jax._outcomes.probit.latent import Latent
from tsbart_jax._outcomes.probit.likelihood import Binomial, Observations
from tsbart_jax._outcomes.probit.surrogate import Surrogate
from tsbart_jax._outcomes.standard import StandardSettings
from tsbart_jax._planning.evidence import Knots, Smooth, Totals, evidence_of, fit_smooth
from tsbart_jax._planning.outcome import Arranged
from tsbart_jax._planning.settings import refuse_noise_prior
from tsbart_jax._planning.shards import pack
from tsbart_jax._planning.term import Term

RARE, CROWDED = 0.01, 8  # the surrogate wins below this event rate, or above these trials a cell


SAMPLERS = ["auto", "latent", "surrogate"]
SAMPLED_BY: dict[str, type[Binomial]] = {"latent": Latent, "surrogate": Surrogate}


@dataclass(kw_only=True, eq=False, repr=False)
class ProbitSettings(StandardSettings):
    """With the choice between the two samplers."""

    sampler: str = "auto"

    # No single event can be wild, and a hazard that surges needs a few trees with large scales.
    _widest_tree: ClassVar[float] = 8.0


def choose_sampler(
    settings: ProbitSettings, rows: Rows, problems: list[list[Tally]], rates: bool = False
) -> str:
    """One for all the problems."""
    refuse_noise_prior(settings, "A probit model")
    fractional = bool(hosts.largest((rows.weight % 1 > 0).any()))
    if settings.sampler == "latent" and fractional:
        raise ValueError("sampler='latent' needs whole sample_weight values. Use sampler='auto'.")
    if settings.sampler != "auto":
        return settings.sampler
    n_cells, trials, events = np.transpose([_totals(rows, tallies) for tallies in problems])
    rare = (np.minimum(events, trials - events) < RARE * trials).any()
    return (
        "surrogate"
        if rates or fractional or rare or (trials > CROWDED * n_cells).any()
        else "latent"
    )


def arrange_probit(
    settings: ProbitSettings,
    rows: Rows,
    tallies: list[Tally],
    likelihood: type[Binomial],
    observations: Callable[[dict[str, np.ndarray]], Observations],
    offset: Points | None = None,
    rates: bool = False,
    layout: str | None = None,
    start: EventTotals | None = None,
) -> Arranged:
    """Start the baseline, and pack the counts. With `rates`, an event counts as a density.

    The baseline starts from the counts themselves, unless others are given as `start`.
    """
    terms, offsets = probit_baseline(settings, rows, start or by_knot(tallies, rows, rates), offset)
    if likelihood is Latent:
        n_cells, n_trials, _ = _totals(rows, tallies)
        tallies = [limit_trials(tally, max(int(2 * n_trials / n_cells), 1)) for tally in tallies]

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        arrays = tally.weight, tally.total, offsets[tally.cells.knot]
        trials, events, offset = (layout.fill(position, array) for array in arrays)
        return likelihood(trials, events, offset, observations(units))

    return Arranged(pack(rows, tallies, build, layout), terms)


def by_knot(tallies: list[Tally], rows: Rows, rates: bool) -> EventTotals:
    """The trials and the events of all hosts."""
    n_knots = len(rows.knots)
    totals = [[np.bincount(t.cells.knot, a, n_knots) for a in (t.weight, t.total)] for t in tallies]
    trials, events = hosts.total(np.sum(totals, axis=0))
    return EventTotals(trials, events, rates)


def _totals(rows: Rows, tallies: list[Tally]) -> np.ndarray:
    """The cells, the trials and the events of all hosts."""
    return hosts.total(
        np.sum([[np.count_nonzero(t.weight), t.weight.sum(), t.total.sum()] for t in tallies], 0)
    )


def limit_trials(tally: Tally, most: int) -> Tally:
    """Spread cells with many trials over copies of their profile, so that none has over `most`.

    The latent sampler draws as many latents for every cell as the fullest one needs. The original
    cells and profiles keep their numbers, so the units still point at them.
    """
    cells = tally.cells
    extra = np.ceil(tally.weight / most).astype(np.int64).clip(1) - 1
    copies = np.zeros(cells.codes.shape[1], np.int64)
    np.maximum.at(copies, cells.profile, extra)
    source = np.repeat(np.arange(len(extra)), extra)
    number = np.arange(len(source)) - np.repeat(np.cumsum(extra) - extra, extra)
    profile = len(copies) + (np.cumsum(copies) - copies)[cells.profile[source]] + number
    codes = np.concatenate([cells.codes, np.repeat(cells.codes, copies, axis=1)], axis=1)
    weight, total = (
        np.r_[counts, counts[source] - most * (number + 1)].clip(0, most)
        for counts in (tally.weight, tally.total)
    )
    spread = Occupied(codes, np.r_[cells.profile, profile], np.r_[cells.knot, cells.knot[source]])
    return Tally(spread, weight, total, tally.units)


def fit_probit(
    knots: Knots, counts: EventTotals, offset: Knots, periodic: bool
) -> tuple[Smooth, Knots]:
    """By Laplace's approximation. Also gives the data's precision at each knot."""

    def working(curve: Knots) -> Totals:
        slope, weight = counts.slope_and_curvature(offset + curve)
        return Totals(knots, weight, curve + slope / np.maximum(weight, 1e-12))

    totals = working(counts.rough_probits(offset) - offset)
    for _ in range(2):
        smooth = fit_smooth(totals, periodic)
        for _ in range(8):  # Newton's method for the mode
            totals = working(smooth(knots))
            smooth = evidence_of(smooth.cosines, totals)(smooth.log_settings)
    return smooth, totals.weight


def probit_baseline(
    settings: ProbitSettings, rows: Rows, counts: EventTotals, offset: Points | None = None
) -> tuple[dict[str, Term], Points]:
    """From the counts at each knot. Also gives the fixed part, by default the overall rate."""
    periodic, (trials, events, _) = bool(rows.target.axis.period), counts
    if offset is None:
        offset = np.full(len(trials), special.ndtri((events.sum() + 0.5) / (trials.sum() + 1)))
    if settings.baseline == "mean":
        means = counts.rough_probits(offset) if counts.rates else counts.probits(0.5, 1)
        offset = np.where(trials > 0, means, offset)
    curve = Baseline(rows.knots, offset, periodic=periodic)
    fixed = curve(rows.knots)
    if settings.baseline == "mean":
        return baseline_terms(fixed=curve), fixed
    sampled = curve_term(*fit_probit(rows.knots, counts, fixed, periodic))
    return baseline_terms(sampled, curve), fixed

"""Counts of events into the sampler's arrays."""

from typing import Any

import numpy as np

from tsbart_jax._data import hosts
from tsbart_jax._data.collapse import Tally, limit_trials
from tsbart_jax._data.layout import Layout, Numbers
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.target import Points
from tsbart_jax._fitting.baseline import probit_baseline
from tsbart_jax._fitting.event_totals import EventTotals
from tsbart_jax._fitting.outcomes.base import Arranged
from tsbart_jax._fitting.settings import Settings, refuse_noise_prior
from tsbart_jax._fitting.shards import pack
from tsbart_jax._mcmc.likelihoods.base import Likelihood
from tsbart_jax._mcmc.likelihoods.latent import Latent
from tsbart_jax._mcmc.likelihoods.probit import Histories, Trials
from tsbart_jax._mcmc.likelihoods.rates import Rates
from tsbart_jax._mcmc.likelihoods.surrogate import Surrogate

RARE, CROWDED = 0.01, 8  # the surrogate wins below this event rate, or above these trials a cell


def choose_sampler(
    settings: Settings, rows: Rows, problems: list[list[Tally]], rates: bool = False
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
    settings: Settings,
    rows: Rows,
    tallies: list[Tally],
    sampler: str,
    offset: Points | None = None,
    rates: bool = False,
    parts_of_periods: bool = False,
) -> Arranged:
    """Start the baseline, and pack the counts. With `rates`, an event counts as a density."""
    panel, counts = "profile" in tallies[0].units, by_knot(tallies, rows, rates)
    terms, offsets = probit_baseline(settings, rows, counts, offset)
    if sampler == "latent":
        n_cells, n_trials, _ = _totals(rows, tallies)
        tallies = [limit_trials(tally, max(int(2 * n_trials / n_cells), 1)) for tally in tallies]

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        arrays = tally.weight, tally.total, offsets[tally.cells.knot]
        trials, events, offset = (layout.fill(position, array) for array in arrays)
        if not panel:
            each: Any = Trials(units["cell"], units["y"] > 0, units["weight"])
        else:
            unused = ["period"] * (not rates)
            unused += ["before", "after"] * (not rates and not parts_of_periods)
            each = Histories(**units | dict.fromkeys(unused))
        kind = Rates if rates else Latent if sampler == "latent" else Surrogate
        return kind(trials, events, offset, each)

    return Arranged(pack(rows, tallies, build, "panel" if panel else None), terms)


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

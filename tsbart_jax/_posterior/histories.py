"""A survival model against observed histories."""

from typing import Any

import numpy as np

from tsbart_jax._data.end_points import LifeTable
from tsbart_jax._data.follow_up import FollowUp, read_follow_up
from tsbart_jax._data.outcomes import read_weights
from tsbart_jax._data.spells import check_spells, read_subjects
from tsbart_jax._data.table import Table
from tsbart_jax._posterior import hazards, plots
from tsbart_jax._posterior.by_period import Rates, SurvivalPosterior
from tsbart_jax._posterior.fit_plots import sample_of
from tsbart_jax._posterior.statistics import concordance, mean_and_band
from tsbart_jax._posterior.survival import by_rates


def score(
    posterior: SurvivalPosterior, X: Any, y: Any, sample_weight: Any, risks: np.ndarray
) -> float:
    """Harrell's concordance of the risks with the times to an event of any cause."""
    follow_up = _read(posterior, table := Table(X), y, None)
    return concordance(
        follow_up.time.values, follow_up.event, risks, read_weights(table, sample_weight)
    )


def log_likelihood(
    posterior: SurvivalPosterior, X: Any, y: Any, entry: Any, subject: Any
) -> np.ndarray:
    """Of each row's history, or each subject's. In continuous time, a density per period."""
    periods, follow_up = posterior.periods, _read(posterior, table := Table(X), y, entry)
    exposures = [periods.exposure(follow_up, k + 1) for k in range(len(posterior.by_cause))]

    def of_rows(rates: Rates, rows: slice) -> np.ndarray:
        total: Any = 0.0
        for rate, exposure in zip(rates, exposures, strict=True):
            at_risk = exposure.take(rows)
            last = np.maximum(rate[np.arange(len(rate)), at_risk.period], 1e-300)
            total = total - (at_risk.by_period(rate.shape[1])[:, None] @ rate)[:, 0]
            total += at_risk.event[:, None] * np.log(last if periods.rates else -np.expm1(-last))
        return total

    values = by_rates(posterior, table, of_rows, posterior.surface.n_draws)
    if subject is not None:
        subjects = read_subjects(table, subject, entry)
        order = check_spells(subjects, follow_up, np.arange(table.n_rows))[0]
        values = np.add.reduceat(
            values[order], np.flatnonzero(np.diff(subjects.number[order], prepend=-1))
        )
    return posterior.by_chain(values)


def plot_fit(posterior: SurvivalPosterior, X: Any, y: Any, entry: Any, ax: Any) -> Any:
    """Kaplan-Meier, against the curve of the model's mean hazard among those at risk."""
    periods, target, table = posterior.periods, posterior.target, Table(X)
    follow_up, rows = _read(posterior, table, y, entry), sample_of(np.ones(table.n_rows))
    exposure = periods.exposure(follow_up._replace(cause=1 * follow_up.event)).take(rows)
    at_risk, rates = exposure.by_period(len(periods.ends)), posterior.rates()
    if not periods.rates:
        at_risk[np.arange(len(rows)), exposure.period] += exposure.event
    at_risk = (at_risk + 1e-9) / (at_risk + 1e-9).sum(0)

    def weighted(coefficients: np.ndarray, some: slice) -> np.ndarray:
        rate = np.sum(rates(coefficients), axis=0)
        return np.einsum("rp,rpd->pd", at_risk[some], rate if periods.rates else -np.expm1(-rate))

    mean = posterior.surface.total(
        posterior.schema.design(table).take(rows), weighted, len(periods.ends)
    )
    mean = mean if periods.rates else -np.log1p(-mean.clip(0, 1 - 1e-12))
    life = LifeTable.of(follow_up, np.ones(table.n_rows))
    last = min(periods.ends[-1], np.quantile(follow_up.time.values, 0.995, method="higher"))
    times = np.union1d(np.linspace(periods.origin, last, 200), periods.ends[periods.ends <= last])
    kaplan_meier = np.r_[1, np.cumprod(1 - life.events / life.at_risk)]
    observed = kaplan_meier[np.searchsorted(life.times, times, "right")]
    band = mean_and_band(np.exp(-hazards.cumulative(mean[None], periods.elapsed(times))), 0.95)
    ax, (x, xlabel) = plots.axis(ax), plots.horizontal(target.units.present(times), target.name)
    entries = plots.bands(
        ax, x, band[..., 0], band[..., 1], band[..., 2], ["the model, with its 95% band"]
    )
    entries.append((ax.step(x, observed, where="post", color="black", lw=1)[0], "Kaplan-Meier"))
    return plots.finish(ax, entries, xlabel, "probability of survival")


def _read(posterior: SurvivalPosterior, table: Table, y: Any, entry: Any) -> FollowUp:
    return read_follow_up(table, y, entry, posterior.target.units, posterior.causes)

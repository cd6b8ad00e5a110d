"""A survival model against observed histories."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from tsbart_jax._checks import check_choice, warn
from tsbart_jax._data.roles import Design
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points
from tsbart_jax._data.weights import read_weights
from tsbart_jax._outcomes.survival import hazards
from tsbart_jax._outcomes.survival.end_points import LifeTable
from tsbart_jax._outcomes.survival.follow_up import FollowUp, read_follow_up
from tsbart_jax._outcomes.survival.intervals import reading as intervals
from tsbart_jax._outcomes.survival.intervals.turnbull import turnbull
from tsbart_jax._outcomes.survival.posterior import Rates, SurvivalPosterior
from tsbart_jax._outcomes.survival.spells import check_spells, read_subjects
from tsbart_jax._outcomes.survival.survival import by_rates
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._reports.fit_plots import sample_of
from tsbart_jax._reports.strata import stratify
from tsbart_jax._results import plots
from tsbart_jax._types import Axes, Name, TableLike, VectorLike


def score(
    posterior: SurvivalPosterior,
    X: TableLike,
    y: VectorLike,
    sample_weight: VectorLike | None,
    entry: VectorLike | None,
    risks: np.ndarray,
) -> float:
    """Harrell's concordance of the risks with the times to an event of any cause."""
    follow_up = read_histories(posterior, table := Table(X), y, entry)
    weight = read_weights(table, sample_weight)
    time, event, entry = follow_up.time.values, follow_up.event, follow_up.entry
    if follow_up.since is not None:
        # A row with an interval is known to outlive only the events up to its lower end. So one
        # censored copy takes it out of the comparisons up to its upper end, and one puts it back.
        hidden = np.flatnonzero(follow_up.in_interval)
        rows = np.r_[np.arange(len(time)), hidden, hidden]
        time = np.r_[time, np.nextafter(time[hidden], -np.inf), follow_up.since[hidden]]
        event, weight = (
            np.r_[event, np.zeros(2 * len(hidden), bool)],
            np.r_[weight, -weight[hidden], weight[hidden]],
        )
        risks, entry = risks[rows], None if entry is None else entry[rows]
    return concordance(time, event, risks, weight, entry)


def log_likelihood(
    posterior: SurvivalPosterior,
    X: TableLike,
    y: VectorLike,
    entry: VectorLike | None,
    subject: VectorLike | None,
    per: str,
) -> np.ndarray:
    """Of each row's history, or each subject's. In continuous time, an event has a density."""
    check_choice("per", per, ["period", "time"])
    periods, follow_up = posterior.periods, read_histories(posterior, table := Table(X), y, entry)
    exposures = [periods.exposure(follow_up, k + 1) for k in range(len(posterior.by_cause))]
    between = None  # the exposure within each row's interval
    if follow_up.since is not None:
        intervals.refuse_subjects(subject)
        whole, lower = intervals.exposure_of(periods, follow_up)
        exposures, between = [whole._replace(stop=lower)], whole._replace(start=lower)

    def of_rows(rates: Rates, rows: slice) -> np.ndarray:
        total: Any = 0.0
        for rate, exposure in zip(rates, exposures, strict=True):
            at_risk = exposure.take(rows)
            last = np.maximum(rate[np.arange(len(rate)), at_risk.period], 1e-300)
            total = total - (at_risk.by_period(rate.shape[1])[:, None] @ rate)[:, 0]
            total += at_risk.event[:, None] * np.log(last if periods.rates else -np.expm1(-last))
        if between is not None:
            within = (between.take(rows).by_period(rates[0].shape[1])[:, None] @ rates[0])[:, 0]
            total += follow_up.in_interval[rows, None] * np.log(-np.expm1(-within.clip(1e-300)))
        return total

    values = by_rates(posterior, table, of_rows, posterior.surface.n_draws)
    if per == "time":
        values -= periods.log_widths(exposures, posterior.target.units)[:, None]
    if subject is not None:
        subjects = read_subjects(table, subject, entry)
        order = check_spells(subjects, follow_up, np.arange(table.n_rows))[0]
        values = np.add.reduceat(
            values[order], np.flatnonzero(np.diff(subjects.number[order], prepend=-1))
        )
    return posterior.by_chain(values)


def plot_fit(
    posterior: SurvivalPosterior,
    X: TableLike,
    y: VectorLike,
    entry: VectorLike | None,
    sample_weight: VectorLike | None,
    by: Name,
    ax: Axes | None,
    style: plots.Style,
) -> Any:
    """Kaplan-Meier or Turnbull, against the curve of the mean hazard among those at risk."""
    periods, target, table = posterior.periods, posterior.target, Table(X)
    follow_up, weight = (
        read_histories(posterior, table, y, entry),
        read_weights(table, sample_weight),
    )
    design, strata = posterior.schema.design(table), stratify(posterior.schema, table, by, weight)
    if len(strata.members) > plots.MOST_BANDS:
        raise ValueError(
            f"by={by!r} has {len(strata.members):,} values, and at most {plots.MOST_BANDS} curves "
            "can be told apart. Add a column of fewer groups to X, as with pd.qcut, and name that."
        )
    last = np.quantile(follow_up.time.values[weight > 0], 0.995, method="higher")
    last = min(periods.ends[-1], last)
    times = np.union1d(np.linspace(periods.start, last, 400), periods.ends[periods.ends <= last])
    ax, (x, xlabel) = plots.axis(ax), plots.horizontal(target.units.present(times), target.name)
    entries = []
    estimate, title = (
        (turnbull, "Turnbull") if posterior.intervals else (kaplan_meier, "Kaplan-Meier")
    )
    for name, rows in zip(strata.legend, strata.members, strict=True):
        theirs, watched = follow_up.take(rows), times <= follow_up.time.values[rows].max()
        of_model = _rate_of_survivors if posterior.intervals else _mean_rate
        rate = of_model(posterior, design.take(rows), theirs, weight[rows])
        draws = np.exp(-hazards.cumulative(rate[None], periods.elapsed(times[watched])))
        mean, lower, upper = np.moveaxis(mean_and_band(draws, 0.95), -1, 0)
        name = "the model, with its 95% band" if by is None else name
        entries += plots.bands(ax, x[watched], mean, lower, upper, [name], style)
        observed = estimate(theirs, weight[rows], times[watched])
        colour = "black" if by is None else entries[-1][0].get_color()
        (steps,) = ax.step(x[watched], observed, where="post", color=colour, lw=0.9)
    key = steps if by is None else ax.plot(x[:0], [], color="0.3", lw=0.9, drawstyle="steps")[0]
    entries.append((key, title if by is None else f"thin steps: {title}"))
    return plots.finish(ax, entries, xlabel, "probability of survival", strata.column)


def kaplan_meier(follow_up: FollowUp, weight: np.ndarray, times: Points) -> Points:
    """Of the time to an event of any cause."""
    life = LifeTable.of(follow_up, weight)
    alive = np.r_[1, np.cumprod(1 - life.events / life.at_risk)]
    return alive[np.searchsorted(life.times, times, "right")]


def _mean_rate(
    posterior: SurvivalPosterior, design: Design, follow_up: FollowUp, weight: np.ndarray
) -> Float[np.ndarray, "period draw"]:
    """Among those at risk in each period."""
    periods, rows, total_rate = posterior.periods, sample_of(weight), posterior.total_rate()
    exposure = periods.exposure(follow_up._replace(cause=1 * follow_up.event)).take(rows)
    at_risk = exposure.by_period(len(periods.ends))
    if not periods.rates:
        at_risk[np.arange(len(rows)), exposure.period] += exposure.event
    at_risk = (at_risk + 1e-9) * weight[rows, None]
    at_risk /= at_risk.sum(0)

    def weighted(coefficients: np.ndarray, some: slice) -> np.ndarray:
        rate = total_rate(coefficients)
        return np.einsum("rp,rpd->pd", at_risk[some], rate if periods.rates else -np.expm1(-rate))

    mean = posterior.surface.total(design.take(rows), weighted, len(periods.ends))
    return mean if periods.rates else -np.log1p(-mean.clip(0, 1 - 1e-12))


def _rate_of_survivors(
    posterior: SurvivalPosterior, design: Design, follow_up: FollowUp, weight: np.ndarray
) -> Float[np.ndarray, "period draw"]:
    """Intervals do not say who was at risk, so each row counts by its chance of being there."""
    periods, rows, total_rate = posterior.periods, sample_of(weight), posterior.total_rate()
    start = periods.exposure(follow_up).start[rows]
    entered = (np.arange(1, len(periods.ends) + 1) - start[:, None]).clip(0, 1)[..., None]

    def at_both_ends(coefficients: np.ndarray, some: slice) -> np.ndarray:
        rate = total_rate(coefficients)
        before = np.cumsum(entered[some] * rate, 1) - entered[some] * rate
        there = weight[rows][some, None, None] * (entered[some] + 1e-9) * np.exp(-before)
        return np.stack([there.sum(0), (there * np.exp(-rate)).sum(0)])

    first, last = posterior.surface.total(design.take(rows), at_both_ends, len(periods.ends))
    return np.log(np.maximum(first, 1e-300) / np.maximum(last, 1e-300))


def read_histories(
    posterior: SurvivalPosterior, table: Table, y: VectorLike, entry: VectorLike | None
) -> FollowUp:
    """`y` as this model takes it."""
    if entry is None and posterior.delayed:
        warn(
            "The model was fitted with delayed entry, but this call has no entry=, so every row is "
            "taken to be at risk from the start. Pass entry=, as to fit. If these rows were all "
            "there from the start, give that time as their entry."
        )
    if posterior.intervals:
        return intervals.read_intervals(table, y, entry, posterior.target.units)
    return read_follow_up(table, y, entry, posterior.target.units, posterior.causes)


def concordance(
    time: Points,
    event: Bool[np.ndarray, " row"],
    risk: Points,
    weight: Points,
    entry: Points | None = None,
) -> float:
    """Harrell's C in O(n log^2 n). A censored subject outlives the events at the same time.

    With `entry`, an event is set only against the subjects who were then at risk.
    """
    if entry is not None:
        # A copy of each late subject, censored at entry and of negative weight, cancels the pairs
        # that the subject was not yet there for.
        late = entry > entry.min()
        entry = np.minimum(entry, np.nextafter(time, -np.inf))
        time, event = np.r_[time, entry[late]], np.r_[event, np.zeros(late.sum(), bool)]
        risk, weight = np.r_[risk, risk[late]], np.r_[weight, -weight[late]]
    order = np.lexsort((~event, time))
    time, event, weight = time[order], event[order], weight[order]
    rank, n = np.unique(risk[order], return_inverse=True)[1], len(order)
    stage = np.cumsum(np.r_[0, (np.diff(time) > 0) | (np.diff(event))])
    first_later = np.searchsorted(stage, stage, "right")

    def later_weight(theirs: np.ndarray, wanted: np.ndarray) -> Points:
        """For each subject, the weight of those who outlive them and have the wanted key."""
        keys = theirs * (n + 1) + np.arange(n)
        by_key = np.argsort(keys)
        total = np.r_[0, np.cumsum(weight[by_key])]
        ends = np.searchsorted(
            keys[by_key], wanted * (n + 1) + np.stack([first_later, np.full(n, n)])
        )
        return total[ends[1]] - total[ends[0]]

    # A lower rank first differs at some bit that is set in the higher one.
    right = later_weight(rank, rank) / 2
    for bit in range(int(rank.max()).bit_length()):
        right += (rank >> bit & 1) * later_weight(rank >> bit, (rank >> bit) - 1)
    pairs = (weight * event) @ later_weight(0 * rank, 0 * rank)
    if pairs <= 1e-12 * (weight @ event) * np.abs(weight).sum():
        raise ValueError("Concordance needs an event that another subject outlives. Add subjects.")
    return float((weight * event) @ right / pairs)

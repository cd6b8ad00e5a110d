"""A time to an event, or to the first of several."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import check_choice, some
from tsbart_jax._components.groups.column import groupings
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column, Units
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.layout import number_distinct
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table, read_vector
from tsbart_jax._data.target import Points, Target
from tsbart_jax._memory import require_memory
from tsbart_jax._misfits import checks
from tsbart_jax._model.axis import Axis
from tsbart_jax._model.basis import Basis
from tsbart_jax._outcomes.probit.arranging import (
    SAMPLED_BY,
    SAMPLERS,
    ProbitSettings,
    arrange_probit,
    by_knot,
    choose_sampler,
)
from tsbart_jax._outcomes.probit.event_totals import (
    EventTotals,
    Probit,
    count_evidence,
    probit_of_rate,
)
from tsbart_jax._outcomes.standard import Standard
from tsbart_jax._outcomes.survival.end_points import DEFAULT_PERIODS, learn_periods
from tsbart_jax._outcomes.survival.follow_up import FollowUp, read_causes, read_follow_up
from tsbart_jax._outcomes.survival.intervals import reading as intervals
from tsbart_jax._outcomes.survival.intervals.likelihood import IntervalHistories, Intervals
from tsbart_jax._outcomes.survival.likelihood import Histories, Rates
from tsbart_jax._outcomes.survival.periods import Periods
from tsbart_jax._outcomes.survival.posterior import SurvivalPosterior
from tsbart_jax._outcomes.survival.rows import Spells
from tsbart_jax._outcomes.survival.spells import causes_outlasted, join_spells, read_subjects
from tsbart_jax._planning import warp
from tsbart_jax._planning.axes import Distribution
from tsbart_jax._planning.columns import learn_schema
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.outcome import Outcome, Reading
from tsbart_jax._planning.settings import period_of, resolve_kernel
from tsbart_jax._planning.shards import N_PROBES
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.posterior import Sampled
from tsbart_jax._running.job import Problem, Shard
from tsbart_jax._stored import stored
from tsbart_jax._types import Name

FIRST_EVENT = "the average hazard and survival are those of a first event; see predict_event_count"
NO_FRAILTY = "a subject's are taken as independent. If some are prone to them, set groups="


@dataclass(kw_only=True, eq=False, repr=False)
class SurvivalSettings(ProbitSettings):
    """With the periods, any competing causes, and the kind of censoring."""

    grid: Any = None
    causes: Any = None
    censoring: str = "right"


@stored("survival outcome", "periods causes recurrent final_causes event_widths intervals delayed")
@dataclass(frozen=True)
class Survival(Standard[SurvivalSettings]):
    """The mean is a period's hazard. Each of the `causes`, if there are any, has its own model."""

    estimator, settings_class, further = "TSBARTSurvival", SurvivalSettings, ("entry", "subject")
    periods: Periods
    causes: list[Any] = field(default_factory=list)
    recurrent: bool = False  # whether anyone was still followed after an event
    final_causes: list[bool] | None = None  # whether each ends follow-up; None before release 0.4
    event_widths: float = 0.0  # the sum of the logs of the widths of the events' periods
    intervals: bool = False  # whether `y` is (lower, upper)
    delayed: bool = False  # whether anyone entered late, in a file that has no histories

    @property
    def log_widths(self) -> float:
        """An older file has 0, and so keeps its WAIC per period."""
        return self.event_widths

    @classmethod
    def check_settings(cls, settings: SurvivalSettings) -> None:
        """Also the sampler and the censoring."""
        super().check_settings(settings)
        check_choice("sampler", settings.sampler, SAMPLERS)
        check_choice("censoring", settings.censoring, ["right", "interval"])
        clashes = {
            "causes": settings.causes is not None,
            "sampler='latent'": settings.sampler == "latent",
            "baseline='mean'": settings.baseline == "mean",
        }
        for name, given in clashes.items():
            if given and settings.censoring == "interval":
                raise ValueError(f"censoring='interval' does not work with {name}. Drop one.")

    @classmethod
    def arguments(cls, settings: SurvivalSettings) -> dict[str, Any]:
        """Causes that came as an array or a series are stored as a list."""
        plain = isinstance(settings.causes, list | tuple | None)
        return super().arguments(settings) | (
            {} if plain else {"causes": read_causes(settings.causes)}
        )

    @classmethod
    def check_prior_draws(cls, arguments: dict[str, Any]) -> None:
        """They are of one hazard."""
        if len(read_causes(arguments.get("causes"))) > 1:
            raise ValueError(
                "sample_prior shows one hazard, and so takes no causes. Leave them out."
            )

    @classmethod
    def sampled_units(cls, data: Data) -> np.ndarray | slice:
        """A subject counts once, however many spells they have."""
        if (subject := data.further.get("subject")) is None:
            return slice(None)
        subjects = read_subjects(data.table, subject, data.further.get("entry"))
        return np.unique(subjects.number, return_index=True)[1]

    @classmethod
    def read(cls, settings: SurvivalSettings, data: Data) -> Reading:
        """Cut time into periods, and count the exposure and the events in each."""
        table, causes = data.table, read_causes(settings.causes)
        kept, observed, subject = _spells(data, _follow_up(settings, data))
        follow_up, weight = observed, data.weight[kept]
        _require_events(follow_up, causes, follow_up.event)
        if hidden := bool(hosts.largest(observed.in_interval.any())):
            follow_up = intervals.spread_out(observed)
            periods = intervals.periods_for(observed, weight, settings.grid)
        else:
            last = True if subject is None else np.r_[np.diff(subject) > 0, True]
            periods = learn_periods(follow_up, last | follow_up.event, weight, settings.grid)
        exposures = [periods.exposure(follow_up, k + 1) for k in range(max(len(causes), 1))]
        counted = np.any([exposure.event for exposure in exposures], axis=0)
        _require_events(follow_up, causes, counted)

        schema = learn_schema(settings, table, None, kept, weight)
        target = _target(settings, follow_up.time_name, follow_up.time.units, periods.ends)
        design = schema.design(table, kept)
        people = (
            [design.marks[mark] for mark in groupings(schema)] if subject is None else [subject]
        )
        outlasted = {k for whose in people for k in causes_outlasted(whose.astype(int), follow_up)}
        recurrent = bool(outlasted)
        rows = Spells(
            schema=schema,
            target=target,
            design=design,
            weight=weight,
            knots=periods.ends,
            n_shards=data.n_shards,
            position=periods.elapsed(follow_up.time.values),
            entry=exposures[0].start,
            subject=subject,
            recurrent=recurrent,
        )
        _require_memory(rows)
        rates = periods.rates and settings.sampler != "latent"
        tallies = [rows.histories(each, whole=periods.rates and not rates) for each in exposures]
        counts = [by_knot(each, rows, rates) for each in tallies]
        offsets = [_offset(periods, each) for each in counts]
        target = _warped(settings, target, periods, counts, offsets)
        rows = replace(rows, target=target, knots=target.axis.position(periods.ends))
        sampler = choose_sampler(settings, rows, tallies, rates)
        unused = ["period"] * (not rates) + ["before", "after"] * (not periods.rates)

        def histories(units: dict[str, np.ndarray]) -> Histories:
            return (IntervalHistories if hidden else Histories)(**units | dict.fromkeys(unused))

        likelihood = Rates if rates else SAMPLED_BY[sampler]
        if hidden:  # so far the events' times were guesses, which only start the baseline
            likelihood, tallies = Intervals, [intervals.tally_intervals(rows, periods, observed)]
            exposures = [intervals.exposure_of(periods, observed)[0]]
        problems = [
            arrange_probit(
                settings, rows, its, likelihood, histories, offset, rates, "panel", start
            )
            for its, offset, start in zip(tallies, offsets, counts, strict=True)
        ]

        final_causes = [k + 1 not in outlasted for k in range(len(causes))]
        event_widths = hosts.total(weight @ periods.log_widths(exposures, target.units))
        outcome = cls(
            periods,
            causes,
            recurrent,
            final_causes,
            float(event_widths),
            settings.censoring == "interval",
        )
        findings = outcome._describe(
            counts, subject, hosts.total(weight @ (follow_up.event > counted))
        )
        if hidden:
            findings.facts["events within intervals"] = (
                f"{hosts.total(weight @ observed.in_interval):,.10g}"
            )
        if recurrent:
            findings.facts["events recur"] = FIRST_EVENT if groupings(schema) else NO_FRAILTY
        return Reading(rows, outcome, problems, sampler, findings)

    def _describe(
        self, counts: list[EventTotals], subject: np.ndarray | None, n_late: float
    ) -> Findings:
        n_events = [totals.events.sum() for totals in counts]
        facts = {"events": f"{sum(n_events):,.10g}"}
        for name, n in zip(self.causes, n_events, strict=False):
            facts[f"of cause {name!r}"] = f"{n:,.10g}"
        facts |= {} if subject is None else {"subjects": f"{subject[-1] + 1:,}"}
        clock = "discrete" if self.periods.discrete else "continuous"
        facts["periods"] = f"{len(self.periods.ends)}, in {clock} time"
        if n_late:
            facts["events after the last period"] = f"{n_late:,.10g}, censored at its end"
        return Findings(facts)

    @classmethod
    def blank(cls, settings: SurvivalSettings, table: Table) -> tuple[Schema, Target, Outcome]:
        """The periods are the grid's, or are numbered from 1."""
        grid = DEFAULT_PERIODS if settings.grid is None else settings.grid
        column = read_vector(grid if np.iterable(grid) else np.arange(1, grid + 1), "grid")
        schema = learn_schema(settings, table, None, slice(None), np.ones(table.n_rows))
        periods = Periods(0.0, column.complete("The end points"), True)
        target = _target(settings, column.name, column.units, periods.ends)
        return schema, _warped(settings, target, periods, [], []), cls(periods)

    @classmethod
    def observed(cls, settings: SurvivalSettings, data: Data) -> list[Column | np.ndarray]:
        """The times, the events, and any entries and subjects."""
        entry, subject = data.further.get("entry"), data.further.get("subject")
        follow_up = _follow_up(settings, data)
        subjects = None if subject is None else read_subjects(data.table, subject, entry).number
        return [
            part
            for part in (
                follow_up.time,
                follow_up.cause,
                follow_up.entry,
                subjects,
                follow_up.since,
            )
            if part is not None
        ]

    @property
    def link(self) -> Link:
        """The probit."""
        return Probit()

    def posterior(self, sampled: Sampled) -> SurvivalPosterior:
        """With each cause's terms apart."""
        further = self.periods, self.causes, sampled.surfaces, self.recurrent, self.final_causes
        return SurvivalPosterior.of(
            sampled, self.link, "hazard per period", *further, False, self.intervals
        )

    def posterior_of_fit(self, sampled: Sampled, fit: Fitted) -> SurvivalPosterior:
        """It knows whether anyone entered late."""
        return replace(self.posterior(sampled), delayed=self._entered_late(fit))

    def _entered_late(self, fit: Fitted) -> bool:
        """Files of every release show that in their histories."""
        histories = [shard.likelihood.units for shard in fit.job.problems[0].shards]
        return self.delayed or any(np.any(each.start) or np.any(each.before) for each in histories)

    def without_rows(self, fit: Fitted) -> "Survival":
        """Without the training times."""
        return replace(self, periods=self.periods.without_data(), delayed=self._entered_late(fit))

    def sampled_profiles(self, shard: Shard) -> np.ndarray:
        """Each subject is as likely as another, however long they were followed."""
        units = shard.likelihood.units
        weight = np.asarray(units.weight, float)
        if units.subject is not None:  # by their first spells
            weight = weight[units.subject] * (np.diff(units.subject, prepend=-1) > 0)
        return np.random.default_rng(0).choice(units.profile, N_PROBES, p=weight / weight.sum())

    def methods(self, fit: Fitted) -> str:
        """The hazard, the periods and the censoring."""
        n_periods, causes = len(self.periods.ends), ", ".join(map(str, self.causes))
        periods = (
            f"{n_periods} discrete periods"
            if self.periods.discrete
            else f"{n_periods} periods, within which the rate was constant"
        )
        return (
            "The hazard had a probit link, was not assumed proportional, and was modelled in "
            f"{periods}. There were {fit.facts['events']} events, with "
            f"{'interval' if self.intervals else 'right'} censoring"
            f"{' and delayed entry' * self._entered_late(fit)}."
            + f" Each competing cause ({causes}) had a model of its own." * bool(self.causes)
            + " Events could recur." * self.recurrent
        )

    def targets_of(self, table: Table, schema: Schema, target: Target) -> np.ndarray:
        """Every row has every period."""
        return target.grid[:, None]

    def leaf_basis(self, basis: Basis) -> Basis:
        """Hazards are only wanted at the knots."""
        return basis.seen

    def misfits(self, fit: Fitted) -> list[str]:
        """A mean curve that misses the events."""
        return super().misfits(fit) + checks.of_counts(fit)

    def attributes(self, target: Target) -> dict[str, Any]:
        """The end points, and the times of the step functions."""
        ends, times = target.grid, np.union1d(target.grid, self.periods.times)
        return {
            "grid_": target.units.present(ends.copy()),
            "unique_times_": target.units.present(times),
        }

    def check_parts(self, target: Target, problems: list[Problem]) -> None:
        """The target's grid is the periods' end points, and each cause has a problem."""
        invariants.finite(event_widths=self.event_widths)
        same = np.array_equal(target.grid, self.periods.ends)
        invariants.require(same, "the periods are not those of the target")
        invariants.shaped(problems[0].knots.shape, ends=self.periods.ends)
        invariants.require(len(problems) == max(len(self.causes), 1), "a cause lacks its chains")
        invariants.shaped((len(self.causes),), final_causes=self.final_causes)


def _follow_up(settings: SurvivalSettings, data: Data) -> FollowUp:
    entry = data.further.get("entry")
    if settings.censoring != "interval":
        return read_follow_up(data.table, data.y, entry, None, read_causes(settings.causes))
    intervals.refuse_subjects(data.further.get("subject"))
    return intervals.read_intervals(data.table, data.y, entry)


def _spells(data: Data, follow_up: FollowUp) -> tuple[Any, FollowUp, np.ndarray | None]:
    """The rows that count, their follow-up, and their subjects if any has several."""
    entry, subject = data.further.get("entry"), data.further.get("subject")
    if subject is None:
        return data.kept, follow_up.take(data.kept), None
    if data.n_shards * hosts.count() > 1:
        raise ValueError(
            "subject= does not work with shard_rows, which would part a subject's spells. Drop one."
        )
    kept, follow_up, number = join_spells(
        data.table, read_subjects(data.table, subject, entry), follow_up, data.weight
    )
    return kept, follow_up, number if number[-1] + 1 < len(number) else None


def _require_events(follow_up: FollowUp, causes: list[Any], counted: np.ndarray) -> None:
    by_cause = np.bincount(follow_up.cause[counted], minlength=max(len(causes), 1) + 1)[1:]
    if not (counts := hosts.total(by_cause)).all():
        coding = (
            "1 or True is an event." if follow_up.since is None else "an event has an upper end."
        )
        which = f" of the cause {some(itertools.compress(causes, counts == 0))}"
        raise ValueError(
            f"The event column {follow_up.event_name!r} has no events{which * bool(causes)} by the "
            "end of the last period, so there is no hazard to fit. Check its coding: "
            + ("causes must list values that occur." if causes else coding)
        )


def _offset(periods: Periods, counts: EventTotals) -> Points:
    """The probits of one constant rate. So the periods' widths stand apart from the smooth part."""
    trials, events, _ = counts
    widths = np.ones(len(trials)) if periods.discrete else periods.widths
    # An eventless tail, however long, is no sign of a high chance.
    tail = np.flatnonzero(events)[-1] + 1
    widths[tail:] = np.minimum(widths[tail:], widths[:tail].max())
    rate = events.sum() / ((trials - events * (1 if counts.rates else 0.5)) @ widths)
    for _ in range(0 if counts.rates else 50):
        # Whole periods do not say when an event fell. EM takes its expected share of the period.
        x = (rate * widths).clip(1e-6, 500)
        rate = events.sum() / ((trials - events + events * (1 / x - 1 / np.expm1(x))) @ widths)
    return probit_of_rate(rate * widths)


def _require_memory(rows: Rows) -> None:
    n_periods = len(rows.knots)
    if (cost := 200.0 * n_periods) * len(rows.weight) > 2**30:  # only then worth counting profiles
        require_memory(
            {"the size of grid": cost * len(number_distinct(*rows.keys)[1]) + 64.0 * n_periods**2}
        )


def _target(settings: SurvivalSettings, name: Name, units: Units, ends: Points) -> Target:
    axis = Axis(float(ends[0]), float(ends[-1]), period_of(resolve_kernel(settings, units)))
    return Target(name, units, axis, ends)


def _warped(
    settings: SurvivalSettings,
    target: Target,
    periods: Periods,
    counts: list[EventTotals],
    offsets: list[Points],
) -> Target:
    """In continuous time the periods follow the events, so by default each has equal room."""
    ends, axis = periods.ends, target.axis
    ranks = Axis(axis.low, axis.high, None, "rank", ends, np.linspace(0, 1, len(ends)))
    even = np.allclose(ranks.levels, axis.position(ends), atol=0.25 / len(ends))
    if not axis.period and (settings.warp == "rank" or (settings.warp == "auto" and periods.rates)):
        return target if even and settings.warp == "auto" else replace(target, axis=ranks)
    seen = Distribution(
        ends, np.ones(len(ends)), bool(ends[0] >= 0) and target.units.kind != "date"
    )
    if settings.warp == "auto" and (even or axis.period):
        return target
    return warp.warped(settings, target, seen, count_evidence(ends, counts, offsets))

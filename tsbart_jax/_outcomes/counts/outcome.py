"""Counts of events, in proportion to an exposure."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import check_choice
from tsbart_jax._components.baseline.component import baseline_terms, curve_term
from tsbart_jax._components.baseline.fixed import Baseline
from tsbart_jax._data import hosts
from tsbart_jax._data.collapse import Tally
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.layout import Layout, Numbers
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table, locate
from tsbart_jax._data.target import Points, Target
from tsbart_jax._mcmc.likelihood import Likelihood
from tsbart_jax._misfits import checks
from tsbart_jax._misfits.dispersion import misfit_counts
from tsbart_jax._outcomes.counts.general import GeneralCounts
from tsbart_jax._outcomes.counts.likelihood import FIRST, NegativeBinomial
from tsbart_jax._outcomes.counts.posterior import CountPosterior, Log
from tsbart_jax._outcomes.counts.reading import (
    CountSettings,
    Exposures,
    exposure_of,
    read_counts,
    read_exposure,
)
from tsbart_jax._outcomes.counts.zeros import CENTRE, ExtraZeros
from tsbart_jax._outcomes.standard import Standard
from tsbart_jax._planning import shards
from tsbart_jax._planning.evidence import Totals, fit_smooth
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.outcome import Arranged, Outcome, Reading
from tsbart_jax._planning.settings import refuse_noise_prior
from tsbart_jax._planning.targeted import blank_columns, read_rows
from tsbart_jax._planning.term import Term
from tsbart_jax._posterior.diagnostics import Trace, Widens
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.posterior import Sampled
from tsbart_jax._running.job import Shard
from tsbart_jax._stored import stored

# The groups' variance may exceed that of their crude log rates by this much, or by this much for
# each group if that is more.
LEAST_SLACK, SLACK_PER_GROUP = 3.0, 0.25


@stored("count outcome", "name centre")
@dataclass(frozen=True)
class Counts(Standard[CountSettings]):
    """The mean is the rate for each unit of exposure."""

    estimator, settings_class, shown = "TSBARTCounts", CountSettings, ("dispersion",)
    components = (*Standard.components, Exposures(), ExtraZeros())
    traced: ClassVar[dict[str, Trace]] = {
        "dispersion": Trace("dispersion", shown=True, spread=Widens.VARIANCE),
        "power": Trace("power", shown=True, arviz="posterior"),
        "extra_zeros": Trace("extra_zeros", shown=True, arviz="posterior"),
    }
    name: Any
    centre: float = 0.0  # the logarithm of a typical rate

    @classmethod
    def check_settings(cls, settings: CountSettings) -> None:
        """Also the dispersion and the zeros."""
        super().check_settings(settings)
        check_choice("dispersion", settings.dispersion, ["learned", "power", "none"])
        check_choice("zeros", settings.zeros, ["ordinary", "extra"])
        if settings.zeros == "extra" and (settings.monotone or settings.baseline == "mean"):
            raise ValueError(
                "zeros='extra' makes the mean a product of two curves, so it does not work with "
                "monotone or with baseline='mean'. Drop one."
            )

    @classmethod
    def read(cls, settings: CountSettings, data: Data) -> Reading:
        """Centre the rates on a typical one."""
        refuse_noise_prior(settings, "A model of counts")
        table, column = data.table, read_counts(data.table, data.y)
        exposure, findings = np.ones(table.n_rows), Findings()
        if settings.exposure is not None:
            position = locate(table.names, settings.exposure, "exposure")
            exposure = read_exposure(table.column(position), column)
        n_events, total, n_idle = hosts.total(
            [data.weight @ column.values, data.weight @ exposure, (exposure == 0).sum()]
        )
        if not n_events:
            raise ValueError(
                f"The count {column.name!r} is 0 in every row, so there is no rate to fit. Check "
                "that it is the right column."
            )
        findings.facts["response"] = f"{column.name}, {n_events:,.10g} events"
        if settings.exposure is not None:
            findings.facts["exposure"] = f"{table.names[position]}, {total:,.6g} in all"
        if n_idle:
            findings.facts["rows with no exposure"] = f"{n_idle:,.0f}, which say nothing of a rate"
        data = data._replace(weight=data.weight * (exposure > 0))
        count, weight, exposure = (a[data.kept] for a in (column.values, data.weight, exposure))
        rate, everywhere = n_events / total, np.zeros(len(count), int)
        rate *= np.exp(_log_ratios(everywhere, 1, weight, count, rate * exposure)[0])
        expected = rate * exposure
        rows = read_rows(settings, data, np.log((count + 1) / (expected + 1)))
        terms, fixed = _baseline(settings, rows, count, expected)
        packed = _shards(settings, rows, count, np.log(expected) + fixed)
        outcome = cls(column.name, float(np.log(rate)))
        rows = CountRows(**vars(rows), count=count, expected=expected)
        return Reading(rows, outcome, [Arranged(packed, terms)], "surrogate", findings)

    @classmethod
    def blank(cls, settings: CountSettings, table: Table) -> tuple[Schema, Target, Outcome]:
        """About a rate of 1."""
        return *blank_columns(settings, table), cls("y")

    @property
    def link(self) -> Link:
        """The logarithm."""
        return Log(self.centre)

    def posterior(self, sampled: Sampled) -> CountPosterior:
        """Its curves are rates."""
        names, exposure = sampled.schema.names, exposure_of(sampled.schema)
        unit = "" if exposure is None else f" per unit of {names[exposure]}"
        return CountPosterior.of(sampled, self.link, f"{self.name}{unit}", sampled.surfaces)

    def misfits(self, fit: Fitted) -> list[str]:
        """Counts that do not vary as the model says, and a mean curve that misses."""
        return super().misfits(fit) + (misfit_counts(fit, self.name) or checks.of_counts(fit))

    def methods(self, fit: Fitted) -> str:
        """The distribution, the exposure and any extra zeros."""
        law = {
            "none": "Poisson",
            "learned": "negative binomial with a learned dispersion",
            "power": "negative binomial with a variance that grew as a learned power of the mean",
        }[fit.settings["dispersion"]]
        exposure = exposure_of(fit.schema)
        offset = "" if exposure is None else f" and {fit.schema.names[exposure]} as its exposure"
        zeros = " It was zero-inflated, with a second sum of trees for the probit of an extra zero."
        return f"The count, {self.name}, was {law}, with a log link{offset}." + zeros * (
            fit.settings.get("zeros") == "extra"
        )

    def check_stored(self) -> None:
        """The typical rate is finite."""
        invariants.finite(centre=self.centre)


def _shards(settings: CountSettings, rows: Rows, count: Points, offset: Points) -> list[Shard]:
    """With the likelihood that the settings ask for. `offset` is the log of a typical mean."""
    start = None if settings.dispersion == "none" else np.float32(FIRST)
    pivot = first_odds = None
    if settings.dispersion == "power":  # where the dispersion and the power are least correlated
        logs, n_rows = hosts.total([rows.weight @ np.log1p(count), rows.weight.sum()])
        pivot = np.float32(logs / n_rows)
    if settings.zeros == "extra":
        first_odds = np.float32(special.logit(special.ndtr(CENTRE)))

    def build(tally: Tally, layout: Layout, position: Numbers, _: Any) -> Likelihood:
        copies, count, offset = (layout.fill(position, a) for a in (tally.weight, *tally.total))
        if pivot is None and first_odds is None:
            return NegativeBinomial(copies, count, offset, start)
        return GeneralCounts(copies, count, offset, start, pivot=pivot, first_odds=first_odds)

    values = np.stack([count, offset])
    if first_odds is None:
        return shards.pack(rows, shards.distinct_rows(rows, values), build)
    return shards.pack(rows, shards.single_rows(rows, values, "zeros='extra'"), build)


def _baseline(
    settings: CountSettings, rows: Rows, count: Points, expected: Points
) -> tuple[dict[str, Term], Points | float]:
    """Also gives its fixed part, for each row. It starts from one step of a GLM at the knots."""

    def by_knot(*by_row: Points) -> np.ndarray:
        return hosts.total(
            [np.bincount(rows.knot, rows.weight * a, len(rows.knots)) for a in by_row]
        )

    events, due = by_knot(count, expected)
    log_ratio, periodic = np.log((events + 0.5) / (due + 0.5)), bool(rows.target.axis.period)
    if settings.baseline == "mean":
        curve = Baseline(rows.knots, log_ratio, periodic=periodic)
        return baseline_terms(fixed=curve), curve(rows.position)
    log_ratio = _log_ratios(rows.knot, len(rows.knots), rows.weight, count, expected)
    mean = expected * np.exp(log_ratio[rows.knot])
    precision, error = mean / (1 + FIRST * mean), count / mean - 1
    weight, slope, squares, n_rows = by_knot(
        precision, precision * error, precision * error**2, np.ones(len(mean))
    )
    step = slope / np.maximum(weight, 1e-300)
    totals = Totals(
        rows.knots, weight, log_ratio + step, (squares - slope * step).sum(), n_rows.sum()
    )
    smooth = fit_smooth(totals, periodic)
    return baseline_terms(curve_term(smooth, weight * np.exp(-2 * smooth.log_settings[2]))), 0.0


def _log_ratios(
    number: Numbers, n_sets: int, weight: Points, count: Points, expected: Points
) -> Points:
    """The log of observed over expected in each numbered set of rows, by negative binomial fits.

    A plain ratio of totals is decided by the row with the largest exposure, and may be far from
    every other row's. Here no row counts for more than a few events. Two more events, observed and
    expected, keep the ratio of an empty set finite.
    """
    log_ratio = np.zeros(n_sets)
    for _ in range(50):
        mean = expected * np.exp(log_ratio[number])
        share = weight / (1 + FIRST * mean)
        seen, due = hosts.total([np.bincount(number, share * a, n_sets) for a in (count, mean)])
        step = np.log(
            (seen + 2 / (1 + 2 * FIRST)) / (due + 2 * np.exp(log_ratio) / (1 + 2 * FIRST))
        )
        log_ratio += 0.7 * step  # a whole step can swing from side to side
        if np.abs(step).max() < 1e-3:
            break
    return log_ratio


@dataclass(frozen=True, kw_only=True)
class CountRows(Rows):
    """With each row's count, and what a typical rate would give it."""

    count: Points
    expected: Points

    def bound_on_variance(self, group: Numbers) -> float:
        """A new group's mean rate is exp(variance / 2) times the median's.

        A few groups hardly rule out a huge variance, so without a bound a single draw from the
        prior's tail would decide that mean.
        """
        by_row = self.weight * self.count, self.weight * self.expected
        events, due = (np.bincount(group, each)[1:] for each in by_row)
        crude = np.log((events + 0.5) / (due + 0.5)).var()
        return float(crude + max(LEAST_SLACK, SLACK_PER_GROUP * len(events)))

"""Counts of events, in proportion to an exposure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tsbart_jax._data import hosts
from tsbart_jax._data.collapse import Tally
from tsbart_jax._data.counts import read_counts, read_exposure
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.layout import Layout, Numbers
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table, locate
from tsbart_jax._data.target import Points, Target
from tsbart_jax._fitting import misfit, shards
from tsbart_jax._fitting.baseline import curve_term
from tsbart_jax._fitting.evidence import Totals, fit_smooth
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._fitting.outcomes.base import Arranged, Outcome, Reading
from tsbart_jax._fitting.settings import Settings, refuse_noise_prior
from tsbart_jax._fitting.targeted import blank_columns, read_rows
from tsbart_jax._mcmc.likelihoods.base import Likelihood
from tsbart_jax._mcmc.likelihoods.counts import FIRST, NegativeBinomial
from tsbart_jax._model.baseline import Baseline
from tsbart_jax._posterior.counts import CountPosterior
from tsbart_jax._posterior.links import Link, Log
from tsbart_jax._posterior.posterior import Sampled
from tsbart_jax._stored import stored
from tsbart_jax._terms.base import Term
from tsbart_jax._terms.fixed import FixedTerm


@stored("count outcome", "name centre")
@dataclass(frozen=True)
class Counts(Outcome):
    """The mean is the rate for each unit of exposure."""

    estimator, traced = "TSBARTCounts", ("dispersion",)
    name: Any
    centre: float = 0.0  # the logarithm of the overall rate

    @classmethod
    def read(cls, settings: Settings, data: Data) -> Reading:
        """Centre the rates on the overall one."""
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
        count, expected = column.values[data.kept], exposure[data.kept] * n_events / total
        rows = read_rows(settings, data, np.log((count + 1) / (expected + 1)))
        terms, fixed = _baseline(settings, rows, count, expected)
        offset, start = np.log(expected) + fixed, np.float32(FIRST)

        def build(tally: Tally, layout: Layout, position: Numbers, _: Any) -> Likelihood:
            arrays = (layout.fill(position, a) for a in (tally.weight, *tally.total))
            copies, count, offset = arrays
            learned = settings.dispersion == "learned"
            return NegativeBinomial(copies, count, offset, start if learned else None)

        packed = shards.pack(rows, shards.distinct_rows(rows, np.stack([count, offset])), build)
        outcome = cls(column.name, float(np.log(n_events / total)))
        return Reading(rows, outcome, [Arranged(packed, terms)], "surrogate", findings)

    @classmethod
    def blank(cls, settings: Settings, table: Table) -> tuple[Schema, Target, Outcome]:
        """About a rate of 1."""
        return *blank_columns(settings, table), cls("y")

    @property
    def link(self) -> Link:
        """The logarithm."""
        return Log(self.centre)

    def posterior(self, sampled: Sampled) -> CountPosterior:
        """Its curves are rates."""
        names, exposure = sampled.schema.names, sampled.schema.exposure
        unit = "" if exposure is None else f" per unit of {names[exposure]}"
        return CountPosterior.of(sampled, self.link, f"{self.name}{unit}")

    def misfits(self, fit: Fit) -> list[str]:
        """Overdispersion that a Poisson model was left to chase, and a mean curve that misses."""
        return misfit.overdispersed(fit, self.name) or misfit.of_counts(fit)


def _baseline(
    settings: Settings, rows: Rows, count: Points, expected: Points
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
        return {"offset": FixedTerm(curve)}, curve(rows.position)
    log_ratio = np.log((events + 2) / (due + 2))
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
    return {"baseline": curve_term(smooth, weight * np.exp(-2 * smooth.log_settings[2]))}, 0.0

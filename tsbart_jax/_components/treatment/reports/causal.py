"""A treatment's effect: each row under one arm or dose, against the same row under the control."""

from dataclasses import replace
from typing import Any

import numpy as np

from tsbart_jax._checks import some
from tsbart_jax._components.treatment.arms import Arms
from tsbart_jax._components.treatment.dose import Dose
from tsbart_jax._components.treatment.exposure import ARM, Exposure, Level
from tsbart_jax._components.treatment.reports.scenarios import exposure_of, scenarios, under_each
from tsbart_jax._data.roles import Design
from tsbart_jax._data.table import Table
from tsbart_jax._posterior.averaging import Averaging
from tsbart_jax._posterior.bands import Band
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._reports import importance
from tsbart_jax._reports.comparisons import ComparedCurves, Comparison
from tsbart_jax._reports.strata import stratify
from tsbart_jax._results.curves import Curves
from tsbart_jax._types import Name, TableLike, VectorLike

PAIRED = "first of a pair", "second of a pair"  # the names of two marks that only importance uses


class Pair:
    """The control and the level that `arm=` names, and what results call them."""

    def __init__(self, posterior: Posterior, arm: Any) -> None:
        self.exposure = exposure = exposure_of(posterior)
        name = posterior.schema.names[exposure.position]
        self.levels = [exposure.reference, _one_level(exposure, arm, name)]
        self.marks = [level.mark for level in self.levels]
        self.what, self.reference = f"{name} = {self.levels[1]} against {self.levels[0]}", "control"
        if isinstance(exposure, Arms) and arm is None:
            self.what, self.reference = "treated against untreated", "untreated"

    def check_support(self, design: Design, weight: np.ndarray | None = None) -> None:
        """Warn if rows like these never had either level."""
        weight = np.ones(design.n_rows) if weight is None else weight
        self.exposure.check_support(design, weight, self.levels)


def _one_level(exposure: Exposure, arm: Any, name: Name) -> Level:
    if arm is None and isinstance(exposure, Arms):
        return exposure.compared[0]
    if arm is None or np.ndim(arm):
        others = some(level.value for level in exposure.compared)
        which = f"one dose, such as {others}" if isinstance(exposure, Dose) else f"one of {others}"
        raise ValueError(
            f"Say what to compare with the control of the treatment {name!r}, which is "
            f"{exposure.reference}: pass arm=, {which}. For several at once, use effect_table or "
            "response_curve."
        )
    return exposure.levels([arm], "arm=")[0]


def individual(
    posterior: Posterior, X: TableLike, grid: VectorLike | None, band: Band, scale: str, arm: Any
) -> Curves:
    """Each row's curve."""
    table, pair = Table(X), Pair(posterior, arm)
    curves = ComparedCurves(posterior, grid, band, scale)
    design = posterior.schema.design(table, target_optional=True, assumed=[ARM])
    pair.check_support(design)
    summary = curves.by_row(scenarios(posterior, design, pair.marks, curves.width))
    labels = curves.labels(table, pair.what, (pair.exposure.position,))
    return curves.result(summary, labels, pair.reference)


def average(
    curves: ComparedCurves,
    X: TableLike,
    arm: Any,
    by: Name,
    sample_weight: VectorLike | None,
    population: bool,
) -> Curves:
    """Over the rows, or over those with each value of a column."""
    table, posterior = Table(X), curves.posterior
    pair = Pair(posterior, arm)
    design = posterior.schema.design(table, target_optional=True, assumed=[ARM])
    averaging = posterior.averaging(table, design, sample_weight, population)
    pair.check_support(design, averaging.weight)
    strata = stratify(posterior.schema, table, by, averaging.weight)
    summaries = [
        curves.averaged(
            scenarios(posterior, design.take(rows), pair.marks, curves.width), averaging.take(rows)
        )
        for rows in strata.members
    ]
    labels = curves.labels(table, pair.what, (pair.exposure.position,), averaged=True)
    labels = replace(labels, rows=strata.names, row_names=strata.legend, column=strata.column)
    return curves.result(np.concatenate(summaries), labels, pair.reference)


def draws(posterior: Posterior, X: TableLike, scale: str, arm: Any) -> np.ndarray:
    """At each row's target, or at every period's end."""
    pair, compare = Pair(posterior, arm), Comparison(posterior, scale)
    design, measure = posterior.compared_in_rows(Table(X), scale, [ARM])
    pair.check_support(design)
    both = scenarios(posterior, design, pair.marks, len(posterior.target.grid))
    shape = *posterior.row_shape, posterior.surface.n_draws
    values = both.by_row(measure, compare, lambda each: each, shape)[:, 0]
    compare.warn_if_unstable(pair.reference)
    return posterior.by_chain(values)


def headline(posterior: Posterior, sample: dict[str, Any]) -> dict[str, np.ndarray]:
    """The average differences over some training rows, as (chain, draw), for the summary."""
    exposure, compare = exposure_of(posterior), Comparison(posterior, "difference")
    marks = [level.mark for level in (exposure.reference, *exposure.compared)]
    each = scenarios(posterior, Design(sample["codes"], sample["marks"]), marks, 16)
    found = {}
    for name, measure in posterior.headlines(sample["position"]).items():
        effects = each.averaged(measure, compare, Averaging(sample["weight"]))
        for level, effect in zip(exposure.compared, effects, strict=True):
            which = f", {level} against {exposure.reference}" * (not isinstance(exposure, Arms))
            found[name + which] = effect.reshape(posterior.n_chains, -1)
    return found


class Modification(importance.Quantity):
    """For `importance(of="effect")`: the effect, between a random pair of levels."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior)
        self.exposure = exposure_of(posterior)
        self.assumed, self.name, self.is_latent = [ARM], "importance for the effect", False

    def prepared(self, rows: Design) -> Design:
        """Each row gets its pair of levels, which stays with it through every swap."""
        pairs = self.exposure.random_pairs(np.random.default_rng(0), rows.n_rows)
        return Design(rows.codes, rows.marks | dict(zip(PAIRED, pairs, strict=True)))

    def values(self, rows: Design, latents: Any, faster: Any) -> np.ndarray:
        """The latent under the one level, less that under the other."""
        marks = [rows.marks[name] for name in PAIRED]
        first, second = under_each(self.posterior.surface, rows, marks, faster)
        return np.asarray(latents(first[:]) - latents(second[:]))

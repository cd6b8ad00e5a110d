"""A treatment's effect: each row under one arm against the same row under the other."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tsbart_jax._components.treatment.arms import ARM, Arms, arms_of, expected_arm
from tsbart_jax._components.treatment.term import Contrast
from tsbart_jax._data.roles import Design
from tsbart_jax._data.table import Table
from tsbart_jax._posterior.averaging import Averaging
from tsbart_jax._posterior.bands import Band
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.surface import Coefficients
from tsbart_jax._reports.comparisons import ComparedCurves, Comparison, Scenarios
from tsbart_jax._reports.strata import stratify
from tsbart_jax._results.curves import Curves
from tsbart_jax._types import Name, TableLike, VectorLike

WHAT, REFERENCE = "treated against untreated", "untreated"


def individual(
    posterior: Posterior, X: TableLike, grid: VectorLike | None, band: Band, scale: str
) -> Curves:
    """Each row's curve."""
    table, arms, curves = Table(X), _arms(posterior), ComparedCurves(posterior, grid, band, scale)
    design = posterior.schema.design(table, target_optional=True, assumed=[ARM])
    summary = curves.by_row(_both_arms(posterior, design, curves.width))
    return curves.result(summary, curves.labels(table, WHAT, (arms.position,)), REFERENCE)


def average(
    posterior: Posterior,
    X: TableLike,
    grid: VectorLike | None,
    band: Band,
    scale: str,
    by: Name,
    sample_weight: VectorLike | None,
    population: bool,
) -> Curves:
    """Over the rows, or over those with each value of a column."""
    table, arms, curves = Table(X), _arms(posterior), ComparedCurves(posterior, grid, band, scale)
    design = posterior.schema.design(table, target_optional=True, assumed=[ARM])
    averaging = posterior.averaging(table, design, sample_weight, population)
    strata = stratify(posterior.schema, table, by, averaging.weight)
    summaries = [
        curves.averaged(
            _both_arms(posterior, design.take(rows), curves.width), averaging.take(rows)
        )
        for rows in strata.members
    ]
    labels = curves.labels(table, WHAT, (arms.position,), averaged=True)
    labels = replace(labels, rows=strata.names, row_names=strata.legend, column=strata.column)
    return curves.result(np.concatenate(summaries), labels, REFERENCE)


def draws(posterior: Posterior, X: TableLike, scale: str) -> np.ndarray:
    """At each row's target, or at every period's end."""
    _arms(posterior)
    compare = Comparison(posterior, scale)
    design, measure = posterior.compared_in_rows(Table(X), scale, [ARM])
    pair = _both_arms(posterior, design, len(posterior.target.grid))
    shape = *posterior.row_shape, posterior.surface.n_draws
    values = pair.by_row(measure, compare, lambda each: each, shape)[:, 0]
    compare.warn_if_unstable(REFERENCE)
    return posterior.by_chain(values)


def headline(posterior: Posterior, sample: dict[str, Any]) -> dict[str, np.ndarray]:
    """The average differences over some training rows, as (chain, draw), for the summary."""
    weight = sample["weight"]
    design = Design(sample["codes"], sample["marks"] | {ARM: np.ones(len(weight), np.uint8)})
    pair, compare = _both_arms(posterior, design, 16), Comparison(posterior, "difference")
    return {
        name: pair.averaged(measure, compare, Averaging(weight)).reshape(posterior.n_chains, -1)
        for name, measure in posterior.headlines(sample["position"]).items()
    }


def _arms(posterior: Posterior) -> Arms:
    if (arms := arms_of(posterior.schema)) is None:
        raise ValueError(
            "This model has no treatment. Fit it with treatment= set to a column of X, or use "
            "contrast."
        )
    return arms


def _both_arms(posterior: Posterior, design: Design, width: int) -> Scenarios:
    """Untreated and treated, from rows that are all in arm 1.

    The effect's terms are multiplied by the arm less its propensity e: 1 - e there, and else -e.
    """
    surface, arms = posterior.surface, _arms(posterior)
    terms, parts = surface.varying, surface.parts_for(design.n_rows)
    of_effect = np.repeat(
        [isinstance(term, Contrast) for term in terms], [term.rank for term in terms]
    )
    e = expected_arm(arms.expected, design.codes)[:, None]

    def coefficients(rows: slice) -> Iterator[Coefficients]:
        in_arm_1 = surface.coefficients(design.take(rows), parts)
        in_arm_0 = in_arm_1 * np.where(of_effect, e[rows] / (e[rows] - 1), 1)[..., None]
        return iter([in_arm_0, in_arm_1] if arms.treated else [in_arm_1, in_arm_0])

    return Scenarios(surface, design.n_rows, 2, coefficients, width)

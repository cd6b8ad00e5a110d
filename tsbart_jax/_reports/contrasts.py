"""Rows against reference rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tsbart_jax._checks import warn
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._posterior.surface import Coefficients
from tsbart_jax._reports.comparisons import ComparedCurves, Scenarios
from tsbart_jax._results.curves import Curves
from tsbart_jax._results.labels import name_contrast
from tsbart_jax._types import TableLike, VectorLike


def contrast(
    curves: ComparedCurves,
    X: TableLike,
    reference: TableLike,
    average: bool,
    sample_weight: VectorLike | None,
    population: bool,
) -> Curves:
    """Each row against the same row of the reference, or against its only row."""
    schema, surface = curves.posterior.schema, curves.posterior.surface
    table, others = Table(X), Table(reference, "reference")
    if others.n_rows not in (1, table.n_rows):
        raise ValueError(
            f"reference has {others.n_rows:,} rows and X has {table.n_rows:,}. Give one row of "
            "reference for each row of X, or one for them all."
        )
    if (sample_weight is not None or population) and not average:
        name = "population" if population else "sample_weight"
        raise ValueError(f"{name} is for an average. Pass average=True, or leave it out.")
    ours, theirs = (schema.design(each, target_optional=True) for each in (table, others))
    theirs = theirs.take(np.arange(table.n_rows) % others.n_rows)
    _check_targets(schema, table, others, bool((ours.codes != theirs.codes).any()))
    parts = surface.parts_for(table.n_rows)

    def coefficients(rows: slice) -> Iterator[Coefficients]:
        return (surface.coefficients(design.take(rows), parts) for design in (theirs, ours))

    pair = Scenarios(surface, table.n_rows, 2, coefficients, curves.width)
    labels = curves.labels(table, name_contrast(schema, table, others), averaged=average)
    if not average:
        return curves.result(curves.by_row(pair), labels, "reference")
    averaging = curves.posterior.averaging(table, ours, sample_weight, population)
    summary = curves.averaged(pair, averaging)
    labels = replace(labels, rows=np.array(["average"]), row_names=None)
    return curves.result(summary, labels, "reference")


def _check_targets(schema: Schema, table: Table, others: Table, covariates_differ: bool) -> None:
    """Warn if the tables seem meant to compare two values of the target."""
    matches = [schema.match(each, target_optional=True) for each in (table, others)]
    if schema.target is None or any(schema.target in match.absent for match in matches):
        return
    ours, theirs = (match.column(schema.target).as_ordered().values for match in matches)
    # Many rows of data against one reference row carry their own targets along by accident.
    incidental = covariates_differ and len(theirs) == 1 and len(np.unique(ours)) > 1
    if not incidental and (np.abs(ours - theirs) > 0).any():
        warn(
            f"X and reference differ in the target {schema.names[schema.target]!r}, which a "
            "contrast ignores: it compares the two rows at the same value, all along the grid. To "
            "compare two values of the target, subtract the columns of curve_draws(X, grid=[a, "
            "b]). Otherwise, drop that column from reference."
        )

"""Rows against reference rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tsbart_jax._data.outcomes import read_weights
from tsbart_jax._data.table import Table
from tsbart_jax._posterior.comparisons import ComparedCurves, Scenarios
from tsbart_jax._posterior.curves import Curves
from tsbart_jax._posterior.labels import name_contrast
from tsbart_jax._posterior.surface import Coefficients


def contrast(
    curves: ComparedCurves, X: Any, reference: Any, average: bool, sample_weight: Any
) -> Curves:
    """Each row against the same row of the reference, or against its only row."""
    schema, surface = curves.posterior.schema, curves.posterior.surface
    table, others = Table(X), Table(reference, "reference")
    if others.n_rows not in (1, table.n_rows):
        raise ValueError(
            f"reference has {others.n_rows:,} rows and X has {table.n_rows:,}. Give one row of "
            "reference for each row of X, or one for them all."
        )
    if sample_weight is not None and not average:
        raise ValueError("sample_weight is for an average. Pass average=True, or leave it out.")
    ours, theirs = (schema.design(each, target_optional=True) for each in (table, others))
    theirs = theirs.take(np.arange(table.n_rows) % others.n_rows)
    parts = surface.parts_for(table.n_rows)

    def coefficients(rows: slice) -> Iterator[Coefficients]:
        return (surface.coefficients(design.take(rows), parts) for design in (theirs, ours))

    pair = Scenarios(surface, table.n_rows, 2, coefficients, curves.width)
    labels = curves.labels(table, name_contrast(schema, table, others))
    if not average:
        return curves.result(curves.by_row(pair), labels, "reference")
    summary = curves.averaged(pair, read_weights(table, sample_weight))
    labels = replace(labels, rows=np.array(["average"]), row_names=None)
    return curves.result(summary, labels, "reference")

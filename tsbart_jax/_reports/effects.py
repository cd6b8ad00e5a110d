"""Curves with one column set to chosen values."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import UInt

from tsbart_jax._checks import warn
from tsbart_jax._data.columns import Column
from tsbart_jax._data.features import Feature, warn_of_far_values
from tsbart_jax._data.roles import Design
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table, locate, read_vector
from tsbart_jax._posterior.bands import N_STATISTICS, Band
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.surface import Coefficients
from tsbart_jax._reports.comparisons import Comparison, Scenarios
from tsbart_jax._results.curves import Effects
from tsbart_jax._types import Name, TableLike, VectorLike

QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
MOST_LEVELS = 7


def effects(
    posterior: Posterior,
    X: TableLike,
    column: Name,
    values: VectorLike | None,
    grid: VectorLike | None,
    band: Band,
    centered: bool,
    averaged: bool,
    sample_weight: VectorLike | None = None,
    population: bool = False,
) -> Effects:
    """For each row, or for the rows' average within each draw."""
    schema, target = posterior.schema, posterior.target
    table, points = Table(X), posterior.grid(grid)
    position = locate(schema.names, column, "column")
    feature = covariate(schema, position, column)
    if values is None:
        values = _typical_values(
            feature, schema.match(table, target_optional=True).column(position)
        )
    value_codes, design = codes_of(feature, values), schema.design(table, target_optional=True)
    value_codes = np.r_[value_codes[:1], value_codes] if centered else value_codes
    scenarios = at_each_value(posterior, design, position, value_codes, posterior.width(points))
    curves, compare = posterior.means_along(points), None
    if centered:
        compare = Comparison(posterior, "difference")
    else:
        band = band.on(posterior.link.support)

    def measure(coefficients: Coefficients, rows: slice) -> np.ndarray:
        return curves(coefficients)

    if averaged:
        averaging = posterior.averaging(table, design, sample_weight, population)
        summary = band.summarise(scenarios.averaged(measure, compare, averaging))
    else:
        summary = scenarios.by_row(measure, compare, band.summarise, (len(points), N_STATISTICS))
    mean, lower, upper, median = np.moveaxis(summary, -1, 0).copy()
    labels = posterior.labels_of_means(table, points, "change in " * centered, [position])
    labels = replace(labels, column=feature.name, change=centered)
    shown = as_shown(values, feature)
    return Effects(shown, target.units.present(points.copy()), mean, lower, upper, labels, median)


def codes_of(feature: Feature, values: VectorLike) -> UInt[np.ndarray, " value"]:
    """Of the values that a user chose, with a warning for any that training never saw."""
    settings = read_vector(values, feature.name)
    if not len(settings.values):
        raise ValueError(f"There are no values of {feature.name!r} to try. Pass some as values=.")
    codes, note = feature.encode(settings)
    if note:
        warn(f"Among the values asked for, {note}, never seen in training.")
    warn_of_far_values([feature.far_values(settings) if feature.usable else None])
    return codes


def as_shown(values: VectorLike, feature: Feature) -> Any:
    """Those values, as a result holds them."""
    settings = read_vector(values, feature.name)
    units = settings.units
    return units.present(settings.values) if units.time_zone else np.atleast_1d(np.asarray(values))


def covariate(schema: Schema, position: int, column: Name) -> Feature:
    """The column at this position, which must be a covariate."""
    if feature := schema.features[position]:
        return feature
    if position == schema.target:
        raise ValueError(
            f"{column!r} is the target, which every curve runs along. Use predict_curves."
        )
    raise ValueError(
        f"{column!r} is the groups, the exposure, the treatment or its propensity, and no "
        "covariate. Use "
        "predict_curves for groups, and response_curve or average_effect for a treatment."
    )


def _typical_values(feature: Feature, column: Column) -> np.ndarray:
    """All training levels or values if they are few; else X's commonest, or its quantiles."""
    if feature.categorical:
        counts = np.bincount(feature.encode(column)[0], minlength=feature.n_codes + 1)
        order = np.argsort(-counts[1 : len(feature.labels) + 1], kind="stable")
        return np.array(feature.labels, object)[np.sort(order[:MOST_LEVELS])]
    seen = feature.numbers(column)[0]
    seen = seen[~np.isnan(seen)]
    if len(feature.centres) <= MOST_LEVELS:
        return feature.present(feature.centres.copy())
    # A few rows have no quantiles to speak of, so the training bins stand in for them.
    source = seen if len(seen) >= 20 else feature.centres
    return feature.present(np.unique(np.quantile(source, QUANTILES, method="nearest")))


def at_each_value(
    posterior: Posterior,
    design: Design,
    position: int,
    values: UInt[np.ndarray, " value"],
    width: int,
) -> Scenarios:
    """The rows with the covariate at this position set to each of some codes."""
    schema, surface, usable = posterior.schema, posterior.surface, list(posterior.schema.usable)
    column = usable.index(position) if position in usable else None  # no tree splits on a constant
    if column is not None and any(role.follows_covariates for role in schema.roles.values()):
        faster = surface.parts_for(design.n_rows * len(values))

        def afresh(rows: slice) -> Iterator[Coefficients]:
            for value in values:
                yield surface.coefficients(schema.changed(design.take(rows), column, value), faster)

        return Scenarios(surface, design.n_rows, len(values), afresh, width)
    halves = [part.split(-1 if column is None else column) for part in surface.varying]

    def coefficients(rows: slice) -> Iterator[Coefficients]:
        """Only the regions that involve the column are looked at again for each value."""
        block = design.take(np.arange(rows.start, rows.stop))
        rest = surface.coefficients(block, [half[0] for half in halves])
        for value in values:
            if column is not None:
                block.codes[column] = value
            yield rest + surface.coefficients(block, [half[1] for half in halves])

    return Scenarios(surface, design.n_rows, len(values), coefficients, width)

"""Rows whose target is a column of X."""

import math
from dataclasses import replace

from tsbart_jax._data import hosts
from tsbart_jax._data.features import distribution
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table, locate
from tsbart_jax._data.target import Points, Target, learn_knots, learn_target
from tsbart_jax._data.text import check_packed_dates
from tsbart_jax._planning import warp
from tsbart_jax._planning.axes import Distribution
from tsbart_jax._planning.columns import learn_schema
from tsbart_jax._planning.settings import TargetedSettings, kappa_grid, period_of, resolve_kernel

FEWEST_KNOTS, MOST_KNOTS, KNOTS_PER_CROSSING = 256, 512, 64


def learn_columns(
    settings: TargetedSettings, data: Data
) -> tuple[Schema, Target, Points, Distribution]:
    """Also gives the target's values in the rows that have weight, and their distribution."""
    table, kept = data.table, data.kept
    if settings.target is None:
        raise ValueError(
            "target is required: the name or position of the column of X to be smooth in."
        )
    if not table.names:
        raise ValueError(
            f"X has 0 feature(s) (shape=({table.n_rows}, 0)) while a minimum of 1 is required: "
            "the target."
        )
    position = locate(table.names, settings.target, "target")
    column = table.column(position).as_ordered()
    column.complete("The target")
    period = period_of(resolve_kernel(settings, column.units))
    if settings.monotone and period:
        raise ValueError(
            "A periodic curve cannot be monotone. Drop monotone, or change the kernel."
        )
    values, mass = distribution(column.values[kept], data.weight[kept])
    check_packed_dates(column, values)
    target = learn_target(column, values, period)
    seen = Distribution(values, mass, bool(values[0] >= 0) and column.units.kind != "date")
    schema = learn_schema(settings, table, position, kept, data.weight[kept])
    return schema, target, column.values[kept], seen


def blank_columns(settings: TargetedSettings, table: Table) -> tuple[Schema, Target]:
    """From X alone, which gives no evidence for a warp."""
    schema, target, _, seen = learn_columns(settings, Data.of(table))
    return schema, warp.warped(settings, target, seen, lambda axes: [0.0] * len(axes))


def read_rows(settings: TargetedSettings, data: Data, y: Points) -> Rows:
    """The rows that have weight, on an axis that suits their outcomes `y`."""
    schema, target, t, seen = learn_columns(settings, data)
    design, weight = schema.design(data.table, data.kept), data.weight[data.kept]
    precision = None if data.precision is None else data.precision[data.kept] / mean_precision(data)
    evidence = warp.row_evidence(t, design.codes, y, weight if precision is None else precision)
    target = warp.with_grid(warp.warped(settings, target, seen, evidence), seen)
    warp.check_far(target, seen)
    position = target.axis.position(t)
    wanted = math.ceil(KNOTS_PER_CROSSING * target.axis.crossings(kappa_grid(settings)[-1]))
    knots, knot = learn_knots(position, weight, min(max(wanted, FEWEST_KNOTS), MOST_KNOTS))
    if len(knots) < 2:
        raise ValueError(
            f"The target {target.name!r} is constant within the period. Check the period."
        )
    rows = Rows(schema, target, design, weight, knots, data.n_shards, knot, position)
    return replace(rows, precision=precision)


def mean_precision(data: Data) -> float:
    """The mean of the precision weights, over the rows of all hosts that have any."""
    assert data.precision is not None
    return float(hosts.total(data.precision.sum()) / hosts.total(data.weight.sum()))

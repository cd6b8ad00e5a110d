"""The average outcome at each value of one column: an exposure-response curve."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tsbart_jax._checks import as_text
from tsbart_jax._data.roles import Design
from tsbart_jax._data.table import Table, locate
from tsbart_jax._data.target import Points
from tsbart_jax._posterior.averaging import Averaging
from tsbart_jax._posterior.bands import Band
from tsbart_jax._posterior.posterior import Finish, Posterior
from tsbart_jax._posterior.surface import AtPoints
from tsbart_jax._reports import effects
from tsbart_jax._reports.comparisons import Comparison, Scenarios
from tsbart_jax._results.curves import Curves
from tsbart_jax._results.labels import Labels, Response
from tsbart_jax._types import Name, TableLike, VectorLike

N_POINTS, MOST_IN_RUG = 25, 1000

Means = Float[np.ndarray, "value draw"]


@dataclass(frozen=True)
class AveragedRows:
    """Rows, and what is averaged over them: at fixed points, or at each one's own `position`."""

    posterior: Posterior
    design: Design
    averaging: Averaging
    position: Points | None = None
    at_points: AtPoints | None = None
    finish: Finish | None = None
    width: int = 1

    def take(self, rows: np.ndarray) -> "AveragedRows":
        """Some of the rows."""
        position = None if self.position is None else self.position[rows]
        design, averaging = self.design.take(rows), self.averaging.take(rows)
        return replace(self, design=design, averaging=averaging, position=position)

    def averaged(self, scenarios: Scenarios) -> Means:
        """For each scenario, and within that for each point."""
        if (at_points := self.at_points) is None:
            assert self.position is not None
            means = scenarios.averaged(self.posterior.means_at(self.position), None, self.averaging)
        else:
            means = scenarios.averaged(lambda c, _: at_points(c), None, self.averaging, self.finish)
        return means.reshape(-1, means.shape[-1])


class Averages:
    """What was asked of an average: over which rows, where on the target and on which scale."""

    def __init__(
        self,
        posterior: Posterior,
        X: TableLike,
        at: Any,
        scale: str,
        sample_weight: VectorLike | None,
        population: bool,
    ) -> None:
        if np.size(at) != 1:
            raise ValueError(
                f"at must be one value of the target; got {at!r}. For a curve along the target, "
                "use average_effect or contrast."
            )
        self.posterior, self.table, self.at, self.scale = posterior, Table(X), at, scale
        self.compare, self._weights = Comparison(posterior, scale), (sample_weight, population)
        self.quantity = posterior.quantity  # until `rows` has found what is averaged

    def rows(self, assumed: Collection[str] = (), grid: VectorLike | None = None) -> AveragedRows:
        """With the `assumed` marks unread. A `grid` takes the place of `at`."""
        posterior, table, at = self.posterior, self.table, np.reshape([self.at], 1)
        if grid is None and self.at is None:
            if posterior.schema.target is None:
                raise ValueError(
                    "Survival is compared at one time, so say which: pass at=, such as "
                    f"at={posterior.target.describe(posterior.target.grid[-1:])[0]}."
                )
            design, position = posterior.locate(table, assumed)
            averaging = posterior.averaging(table, design, *self._weights)
            return AveragedRows(posterior, design, averaging, position)
        points, at_points, name = posterior.compared_along(at if grid is None else grid, self.scale)
        at_points, finish = posterior.averaged_along(points, self.scale) or (at_points, None)
        where = f" at {posterior.target.name} = {posterior.target.describe(points)[0]}"
        self.quantity = f"{name}{where * (grid is None)}"
        design = posterior.schema.design(table, target_optional=True, assumed=assumed)
        averaging = posterior.averaging(table, design, *self._weights)
        width = posterior.width(points)
        return AveragedRows(posterior, design, averaging, None, at_points, finish, width)


class Sweep(NamedTuple):
    """The averages along a column. If there is a reference, its average comes first."""

    name: Name
    values: Any
    reference: list[Any]  # empty, or the one value
    means: Means
    rug: Any = None  # some of the column's values in the data
    apart: bool = False  # whether the values are categories


def find(posterior: Posterior, column: Name) -> int | None:
    """The column's position; or None for the target, which in survival is no column of X."""
    schema = posterior.schema
    if schema.target is None and column == posterior.target.name and column not in schema.names:
        return None
    position = locate(schema.names, column, "column")
    return None if position == schema.target else position


def sweep(averages: Averages, column: Name, values: VectorLike | None, reference: Any) -> Sweep:
    """Along the target, or along a covariate."""
    first = [] if reference is None else [reference]
    if (position := find(averages.posterior, column)) is None:
        return _along_target(averages, values, first)
    schema, rows = averages.posterior.schema, averages.rows()
    feature = effects.covariate(schema, position, column)
    seen = schema.match(averages.table, target_optional=True).column(position)
    if values is None and feature.labels:
        values = np.array(feature.labels, object)
    elif values is None:
        ends = np.quantile(feature.centres, [0.01, 0.99], method="nearest")
        even = feature.units.round_up(np.linspace(ends[0], ends[1], N_POINTS))
        values = feature.present(feature.centres if feature.n_codes <= N_POINTS else even)
    codes = [effects.codes_of(feature, each) for each in [*[first] * len(first), values]]
    scenarios = effects.at_each_value(
        averages.posterior, rows.design, position, np.concatenate(codes), rows.width
    )
    rug = None if feature.labels else feature.present(rug_of(feature.numbers(seen)[0]))
    shown = effects.as_shown(values, feature)
    return Sweep(feature.name, shown, first, rows.averaged(scenarios), rug, bool(feature.labels))


def _along_target(averages: Averages, values: VectorLike | None, first: list[Any]) -> Sweep:
    posterior, target = averages.posterior, averages.posterior.target
    if averages.at is not None:
        raise ValueError(
            f"at= fixes the target {target.name!r}, which this curve runs along. Leave it out."
        )
    points = posterior.any_points(values)
    both = np.r_[posterior.any_points(first), points] if first else points
    rows, surface = averages.rows(grid=target.units.present(both)), posterior.surface
    faster = surface.parts_for(rows.design.n_rows)
    as_they_are = Scenarios(
        surface,
        rows.design.n_rows,
        1,
        lambda block: iter([surface.coefficients(rows.design.take(block), faster)]),
        rows.width,
    )
    match, rug = posterior.schema.match(averages.table, target_optional=True), None
    if (position := posterior.schema.target) is not None and position not in match.absent:
        rug = target.units.present(rug_of(match.column(position).as_ordered().values))
    return Sweep(
        target.name, target.units.present(points.copy()), first, rows.averaged(as_they_are), rug
    )


def rug_of(values: Points) -> Points:
    """Those that are not missing or, of many, some evenly spaced by rank."""
    values = np.sort(values[~np.isnan(values)])
    return values[np.linspace(0, len(values) - 1, min(len(values), MOST_IN_RUG)).astype(np.int64)]


def curve(averages: Averages, found: Sweep, band: Band) -> Curves:
    """The averages, against their reference if they have one."""
    compare, draws, scale = averages.compare, found.means, averages.compare.scale
    if found.reference:
        draws, band = compare(draws[1:], draws[:1]), band.on(compare.support)
        compare.warn_if_unstable("reference")
        against = f"{found.name} = {as_text(found.reference[0])}"
        quantity = f"{scale.label.format(averages.quantity)}{scale.of_average},\nagainst {against}"
    elif scale.ratio:
        raise ValueError(
            f"scale={averages.scale!r} needs a value of {found.name!r} to compare with. Pass "
            "reference=, or leave scale out for the average itself."
        )
    else:
        quantity = f"average {averages.quantity}"
        band = band if averages.scale == "rmst" else band.on(averages.posterior.link.support)
    labels = Labels(
        found.name if isinstance(found.name, str) else f"column {found.name}",
        quantity,
        np.array(["average"]),
        averages.table.backend,
        reference=float(scale.ratio) if found.reference else None,
        response=Response(found.reference, found.rug, found.apart),
    )
    mean, lower, upper, median = np.moveaxis(band.summarise(draws[None]), -1, 0).copy()
    return Curves(found.values, mean, lower, upper, labels, median)

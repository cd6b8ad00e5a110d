"""Why a row's latent differs from the average: each column's Shapley value along the target."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from tsbart_jax._components.groups.curves import GroupCurves
from tsbart_jax._components.treatment.exposure import ARM, exposure_in, with_level
from tsbart_jax._components.treatment.term import PartOfEffect
from tsbart_jax._data.roles import Design
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._memory import require_memory
from tsbart_jax._posterior.bands import N_STATISTICS, Band
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.regions import Regions, RegionSum
from tsbart_jax._posterior.surface import Coefficients, Surface, Varying
from tsbart_jax._posterior.table_sum import TableSum
from tsbart_jax._reports import shapley
from tsbart_jax._results.curves import Effects
from tsbart_jax._threads import serial_blas
from tsbart_jax._types import TableLike, VectorLike

# Of the coefficients that are held at once. Each block of rows repeats the reference's work, so
# the threads share one block, and divide its draws between them.
BLOCK_BYTES = 2**29
PROPENSITY = "propensity"  # the name of the player, where no one column holds it

ByPlayer = Float[np.ndarray, "player row rank draw"]


class Players:
    """Every column but the target; and the treatment's propensity, unless one column holds it."""

    def __init__(self, schema: Schema) -> None:
        positions = [i for i in range(len(schema.names)) if i != schema.target]
        self.names, self.exposure = [schema.names[i] for i in positions], exposure_in(schema)
        self.of_mark = {k: positions.index(role.position) for k, role in schema.roles.items()}
        self.propensity = self.of_mark.get(ARM, 0)  # if it is the same for all, it gets nothing
        if self.exposure and len(self.exposure.sources) == 1:
            self.propensity = positions.index(self.exposure.sources[0])
        elif schema.derived:
            self.propensity = len(self.names)
            self.names.append(PROPENSITY + "_" * (PROPENSITY in self.names))
        of_codes = [*map(positions.index, schema.usable), *[self.propensity] * len(schema.derived)]
        self.of_codes = np.array(of_codes or [0])

    def factors(
        self, part: PartOfEffect, rows: Design, reference: Design
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The part's factors as two that add up, the treatment's and the propensity's."""
        assert self.exposure is not None
        both, control = (rows, reference), self.exposure.reference.mark
        expected = [part.factors(with_level(each, control)) for each in both]
        own = [part.factors(each) - rest for each, rest in zip(both, expected, strict=True)]
        yield self.of_mark[ARM], own[0], own[1]
        yield self.propensity, expected[0], expected[1]


def explain(
    fit: Fit,
    posterior: Posterior,
    X: TableLike,
    reference: TableLike | None,
    grid: VectorLike | None,
    band: Band,
) -> Effects:
    """Each row's values sum to its latent, less the mean of that over the reference."""
    (surface, sign), schema, table = posterior.summed(), posterior.schema, Table(X)
    design, points = schema.design(table, target_optional=True), posterior.any_points(grid)
    if reference is None:
        others = _training_sample(fit)
    else:
        others = schema.design(Table(reference, "reference"), target_optional=True)
    players, position = Players(schema), posterior.positions(points)
    if not players.names:
        raise ValueError("This model has no column but its target, so there is nothing to explain.")
    shape = table.n_rows, len(players.names), len(points), N_STATISTICS
    require_memory({"the number of rows or grid points in one call": 16.0 * np.prod(shape)})
    summary, phi = np.zeros(shape), sign * posterior.link.unit * surface.phi(position)

    def summarise(values: np.ndarray, out: np.ndarray) -> None:
        """One player's, for some rows."""
        if (values := np.ascontiguousarray(values)).any():
            out[:] = [band.summarise(phi @ of_row) for of_row in values]

    per_row = 8 * len(players.names) * surface.rank * surface.n_draws
    size = -(-table.n_rows // -(-table.n_rows * per_row // BLOCK_BYTES))
    with serial_blas(), ThreadPoolExecutor(posterior.surface.n_threads) as pool:
        for start in range(0, table.n_rows, size):
            rows = slice(start, start + size)
            values = _coefficients(surface, players, design.take(rows), others, pool)
            list(pool.map(summarise, values, summary[rows].swapaxes(0, 1)))
            del values  # before the next block is made
    mean, lower, upper, median = np.moveaxis(summary, -1, 0).copy()
    labels = posterior.labels(
        table, f"contribution, {posterior.link.name.format(posterior.quantity)}"
    )
    labels = replace(
        labels, column="column", chart="contributions", timeline=posterior.timeline(points)
    )
    names, shown = np.array(players.names, object), posterior.target.units.present(points.copy())
    return Effects(names, shown, mean, lower, upper, labels, median)


def _training_sample(fit: Fit) -> Design:
    """A hundred rows, drawn in proportion to their weights."""
    if not (shards := fit.job.problems[0].shards):
        raise ValueError(
            "This model was saved with data=False, so it has no training rows to compare with. "
            "Pass some typical rows as reference=."
        )
    shard = shards[0]
    profile = fit.outcome.sampled_profiles(shard)
    marks = {name: mark.ravel()[profile] for name, mark in shard.marks.items()}
    return Design(shard.bins.reshape(len(shard.bins), -1)[:, profile], marks)


def _coefficients(
    surface: Surface, players: Players, rows: Design, reference: Design, pool: Executor
) -> ByPlayer:
    """Values are linear in the terms, so each term's coefficients have values of their own."""
    # The forests fill a few draws at a time, so in memory each draw's values lie together.
    result = np.zeros((len(players.names), surface.n_draws, surface.rank, rows.n_rows)).swapaxes(
        1, 3
    )
    ends = np.cumsum([part.rank for part in surface.varying])
    for part, out in zip(surface.varying, np.split(result, ends[:-1], 2), strict=True):
        if isinstance(part.core, RegionSum):
            _of_forest(out, part, players, rows, reference, pool)
        elif isinstance(part, PartOfEffect):
            _of_product(out, part, players, rows, reference)
        elif isinstance(part, TableSum):
            for column, (table, draws) in part.columns.items():
                change = table[rows.codes[column]] - table[reference.codes[column]].mean(0)
                out[players.of_codes[column], :, 0] += change @ draws
        elif isinstance(part, GroupCurves):
            ours, theirs = (_filled(part.fill, each, out) for each in (rows, reference))
            out[players.of_mark[part.mark]] += ours - theirs.mean(0)
    return result


def _filled(fill: Any, design: Design, like: ByPlayer) -> Coefficients:
    fill(design, result := np.zeros((design.n_rows, *like.shape[2:])))
    return result


def _of_forest(
    out: ByPlayer, part: Varying, players: Players, rows: Design, reference: Design, pool: Executor
) -> None:
    forest, factors = part.core, list[shapley.Factor | None]([None])
    assert isinstance(forest, RegionSum)
    if isinstance(part, PartOfEffect):
        each = players.factors(part, rows, reference)
        factors = [
            shapley.Factor(player, ours[:, 0], theirs[:, 0]) for player, ours, theirs in each
        ]

    def add(regions: Regions, end: int) -> None:
        its, codes = out[..., end - regions.n_draws : end], (rows.codes, reference.codes)
        for factor in factors:
            shapley.add_values(its, regions, players.of_codes, codes, factor)

    list(pool.map(add, forest.regions, np.cumsum([each.n_draws for each in forest.regions])))


def _of_product(
    out: ByPlayer, part: PartOfEffect, players: Players, rows: Design, reference: Design
) -> None:
    """A curve, or a group's curve, times factors. In a game of two, each order is as likely."""

    def product(prepared: Coefficients, factors: np.ndarray) -> Coefficients:
        n_rows = max(len(prepared), len(factors))
        result = np.broadcast_to(prepared, (n_rows, *prepared.shape[1:])).copy()
        part.apply(np.broadcast_to(factors, (n_rows, factors.shape[1])), result)
        return result

    ours, theirs = (_filled(part.prepare, each, out) for each in (rows, reference))
    for player, our_factors, their_factors in players.factors(part, rows, reference):
        whole = product(ours, our_factors) - product(theirs, their_factors).mean(0)
        lean = product(theirs.mean(0, keepdims=True), our_factors)
        lean -= product(ours, their_factors.mean(0, keepdims=True))
        if isinstance(part.core, GroupCurves):
            out[player] += (whole + lean) / 2
            out[players.of_mark[part.core.mark]] += (whole - lean) / 2
        else:
            out[player] += whole

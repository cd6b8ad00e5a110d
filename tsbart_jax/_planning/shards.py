"""Training rows into the sampler's arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool

from tsbart_jax._checks import refuse_rows
from tsbart_jax._data import hosts
from tsbart_jax._data.collapse import Tally
from tsbart_jax._data.features import Weights
from tsbart_jax._data.layout import (
    Layout,
    Numbers,
    Occupied,
    choose_layout,
    number_distinct,
    round_up,
)
from tsbart_jax._data.rows import Rows
from tsbart_jax._mcmc.likelihood import Likelihood
from tsbart_jax._memory import require_memory
from tsbart_jax._running.job import Shard

N_PROBES = 100
HEAVY = 8  # warm-up starts with a floor on sigma if the cells' mean weight is above this


def distinct_rows(rows: Rows, values: np.ndarray) -> list[Tally]:
    """A cell for each distinct row. A tally's total is its `values`, with the rows last."""
    keys, tallies = rows.keys, []
    for part in rows.by_shard():
        numbers = [np.unique(a[part], return_inverse=True)[1] for a in np.atleast_2d(values)]
        unit, row = number_distinct(*keys[:, part], rows.knot[part], *numbers)
        row = np.arange(len(rows.weight))[part][row]
        profile, example = number_distinct(*keys[:, row])
        # In a panel a profile has one cell at each knot, so rows that share both cannot be in one.
        if len(number_distinct(profile, rows.knot[row])[1]) < len(row):
            profile = example = np.arange(len(row))
        cells = Occupied(keys[:, row[example]], profile, rows.knot[row])
        weight = np.bincount(unit, rows.weight[part])
        tallies.append(Tally(cells, weight, values[..., row], {"cell": np.arange(len(row))}))
    return tallies


def each_copy(
    rows: Rows, apart: Bool[np.ndarray, " row"], option: str, n_bytes: float = 200.0
) -> list[tuple[Numbers, Weights]]:
    """Each shard's rows and their weights, with those that are `apart` repeated once per copy.

    It is for an `option` that draws a latent value for every copy, and takes `n_bytes` for each.
    """
    refuse_rows(
        (rows.weight % 1 > 0) & apart,
        "sample_weight is fractional",
        f"With {option} each copy of a row is sampled: use whole weights and "
        "weight_type='frequency', or resample the rows in proportion to their weights.",
    )
    copies = np.where(apart, rows.weight, 1)
    require_memory({"sample_weight, or the number of rows": n_bytes * copies.sum()})
    numbers, weight = np.arange(len(copies)), rows.weight / copies
    repeated = [np.repeat(numbers[p], copies[p].astype(np.int64)) for p in rows.by_shard()]
    return [(row, weight[row]) for row in repeated]


def single_rows(rows: Rows, values: np.ndarray, option: str) -> list[Tally]:
    """As `distinct_rows`, but with a cell for each copy of each row."""
    keys = rows.keys
    return [
        Tally(
            Occupied(keys[:, row], np.arange(len(row)), rows.knot[row]),
            weight,
            values[..., row],
            {"cell": np.arange(len(row))},
        )
        for row, weight in each_copy(rows, np.ones(len(rows.weight), bool), option)
    ]


def pack(
    rows: Rows,
    tallies: list[Tally],
    build: Callable[[Tally, Layout, Numbers, dict[str, Any]], Likelihood],
    kind: str | None = None,
) -> list[Shard]:
    """Give every shard of every host the same shapes."""
    sizes = [
        (
            len(tally.weight),
            tally.cells.codes.shape[1],
            max(map(len, tally.units.values())),
            np.bincount(tally.cells.knot).max(initial=0),
        )
        for tally in tallies
    ]
    n_cells, n_profiles, n_units, fullest = map(int, hosts.largest(np.max(sizes, axis=0)))
    layout, shards = choose_layout(n_cells, n_profiles, len(rows.knots), kind, fullest), []
    layout = layout.trimmed(hosts.largest(max(layout.blocks_needed(t.cells) for t in tallies)))
    for tally in tallies:
        position, bins, knot = layout.place(tally.cells)
        units = {}
        for name, values in tally.units.items():
            values = position[values] if name == "cell" else values
            dtype = {"f": np.float32, "i": np.int32, "b": bool}[values.dtype.kind]
            units[name] = np.pad(values.astype(dtype), (0, round_up(n_units) - len(values)))
        probes = np.random.default_rng(0).choice(
            position, N_PROBES, p=tally.weight / tally.weight.sum()
        )
        codes, marks = rows.design.codes, rows.marks_of(bins)
        likelihood = build(tally, layout, position, units)
        bins = bins[: len(codes)].astype(codes.dtype)
        shards.append(
            Shard(bins, knot, layout.shape[1], likelihood, probes.astype(np.int32), marks)
        )
    return shards

"""Training rows into the sampler's arrays."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._checks import refuse_rows
from tsbart_jax._data import hosts
from tsbart_jax._data.collapse import Tally
from tsbart_jax._data.layout import (
    Layout,
    Numbers,
    Occupied,
    choose_layout,
    number_distinct,
    round_up,
)
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.target import Points
from tsbart_jax._mcmc.likelihoods.base import Likelihood
from tsbart_jax._mcmc.likelihoods.flexible import Flexible
from tsbart_jax._mcmc.likelihoods.gaussian import Gaussian, Noise
from tsbart_jax._mcmc.likelihoods.given import Given
from tsbart_jax._mcmc.likelihoods.rounded import Rounded
from tsbart_jax._mcmc.likelihoods.uneven import Uneven
from tsbart_jax._memory import require_memory
from tsbart_jax._model.prior import Prior
from tsbart_jax._model.spread import NoiseBasis
from tsbart_jax._running.job import Shard

N_PROBES = 100
HEAVY = 8  # warm-up starts with a floor on sigma if the cells' mean weight is above this


def noise_prior(
    prior: Prior, sigma: float, rows: Rows, tallies: list[Tally], squares: float = 0.0
) -> Noise:
    """Puts probability q below `sigma`. `squares` is this host's spread within cells."""
    n_rows, n_cells, squares = hosts.total(
        [rows.weight.sum(), sum(len(t.weight) for t in tallies), squares]
    )
    first_floor = np.sqrt(n_rows / n_cells) if n_rows > HEAVY * n_cells else 0
    nu_lambda = sigma**2 * special.chdtri(prior.nu, prior.q)
    return Noise(
        *np.array([prior.nu + n_rows, nu_lambda + squares, sigma, first_floor], np.float32)
    )


def gaussian_shards(rows: Rows, y: Points, prior: Prior, sigma: float) -> list[Shard]:
    """For a standardised response less any fixed curve."""
    tallies = rows.tallies(y)
    within = sum(
        t.units.get("precision", t.units["weight"])
        @ (t.units["y"] - (t.total / t.weight)[t.units["cell"]]) ** 2
        for t in tallies
    )
    noise = noise_prior(prior, sigma, rows, tallies, within)

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        weight, mean = (
            layout.fill(position, a) for a in (tally.weight, tally.total / tally.weight)
        )
        by_unit = map(units.get, ("cell", "y", "weight", "precision"))
        return Gaussian(noise, weight, mean, *by_unit)

    return pack(rows, tallies, build)


def rounded_shards(rows: Rows, y: Points, width: Points, prior: Prior, sigma: float) -> list[Shard]:
    """Every rounded row needs an exact value of its own, so rows are repeated and not collapsed."""
    remedy = "With rounded_to each copy of a row is sampled: use whole weights."
    refuse_rows((rows.weight % 1 > 0) & (width > 0), "sample_weight is fractional", remedy)
    require_memory({"sample_weight": 200.0 * rows.weight.sum()})
    copies, tallies = np.where(width > 0, rows.weight, 1).astype(np.int64), []
    for part in rows.by_shard():
        row = np.repeat(np.arange(len(y))[part], copies[part])
        cells = Occupied(rows.keys[:, row], np.arange(len(row)), rows.knot[row])
        tallies.append(Tally(cells, (rows.weight / copies)[row], y[row], {"width": width[row]}))
    noise = noise_prior(prior, sigma, rows, tallies)

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        arrays = tally.weight, tally.total, tally.units["width"]
        weight, recorded, width = (layout.fill(position, array) for array in arrays)
        return Rounded(noise, weight, recorded, width)

    return pack(rows, tallies, build)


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


def flexible_shards(
    rows: Rows,
    y: Points,
    prior: Prior,
    sigma: float,
    basis: NoiseBasis | None,
    student: bool,
    forest: bool,
) -> list[Shard]:
    """Only equal rows collapse, since each distinct one has a weight of its own."""
    values = np.stack([y] if rows.precision is None else [y, rows.precision])
    tallies, kind = distinct_rows(rows, values), Uneven if forest else Flexible
    noise = noise_prior(prior, sigma, rows, tallies)

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        count, recorded, *precision = (
            layout.fill(position, by_cell) for by_cell in (tally.weight, *tally.total)
        )
        precision = [np.where(count > 0, each, np.float32(1)) for each in precision]
        return kind(noise, count, recorded, None, np.float32(4) if student else None, *precision)

    shards = pack(rows, tallies, build)
    if basis is None:
        return shards
    at_knots = basis(rows.knots).astype(np.float32)
    return [
        replace(
            shard, likelihood=replace(shard.likelihood, basis=at_knots[shard.knot].swapaxes(1, 2))
        )
        for shard in shards
    ]


def given_shards(rows: Rows) -> list[Shard]:
    """One shard, with a cell for each row."""
    each = np.arange(len(rows.weight))
    tally = Tally(Occupied(rows.keys, each, rows.knot), rows.weight, rows.weight, {"cell": each})

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        return Given(layout.fill(position, tally.weight), position.astype(np.int32))

    return pack(rows, [tally], build)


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
        codes, names = rows.design
        marks = {
            name: mark.astype(np.int32)
            for name, mark in zip(names, bins[len(codes) :], strict=True)
        }
        likelihood = build(tally, layout, position, units)
        bins = bins[: len(codes)].astype(codes.dtype)
        shards.append(
            Shard(bins, knot, layout.shape[1], likelihood, probes.astype(np.int32), marks)
        )
    return shards

"""A continuous response into the arrays of each of its likelihoods."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._components.noise.basis import NoiseBasis
from tsbart_jax._components.noise.ladder import ShapeBasis, of_treatment
from tsbart_jax._data import hosts
from tsbart_jax._data.collapse import Tally
from tsbart_jax._data.layout import Layout, Numbers, Occupied
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.target import Points
from tsbart_jax._mcmc.likelihood import Likelihood
from tsbart_jax._model.prior import Prior
from tsbart_jax._outcomes.continuous.flexible import Flexible
from tsbart_jax._outcomes.continuous.gaussian import Gaussian, Noise
from tsbart_jax._outcomes.continuous.given import Given
from tsbart_jax._outcomes.continuous.rounded import Rounded
from tsbart_jax._outcomes.continuous.skewed import Skewed
from tsbart_jax._outcomes.continuous.uneven import Uneven
from tsbart_jax._planning.shards import HEAVY, distinct_rows, each_copy, pack, single_rows
from tsbart_jax._running.job import Shard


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
    keys, tallies = rows.keys, []
    for row, weight in each_copy(rows, width > 0, "rounded_to"):
        cells = Occupied(keys[:, row], np.arange(len(row)), rows.knot[row])
        tallies.append(Tally(cells, weight, y[row], {"width": width[row]}))
    noise = noise_prior(prior, sigma, rows, tallies)

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        arrays = tally.weight, tally.total, tally.units["width"]
        weight, recorded, width = (layout.fill(position, array) for array in arrays)
        return Rounded(noise, weight, recorded, width)

    return pack(rows, tallies, build)


def flexible_shards(
    rows: Rows,
    y: Points,
    prior: Prior,
    sigma: float,
    basis: NoiseBasis | None,
    errors: str,
    forest: bool,
) -> list[Shard]:
    """Only equal rows collapse, since each distinct one has a weight of its own."""
    values = np.stack([y] if rows.precision is None else [y, rows.precision])
    kind, skewed = Uneven if forest else Flexible, errors == "skewed"
    tallies = (
        single_rows(rows, values, "errors='skewed'") if skewed else distinct_rows(rows, values)
    )
    noise = noise_prior(prior, sigma, rows, tallies)
    if skewed:
        noise = replace(noise, degrees=np.float32(prior.nu))

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        count, recorded, *precision = (
            layout.fill(position, by_cell) for by_cell in (tally.weight, *tally.total)
        )
        precision = [np.where(count > 0, each, np.float32(1)) for each in precision]
        return kind(
            noise, count, recorded, None, np.float32(4) if errors == "student" else None, *precision
        )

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


def with_shapes(shards: list[Shard], rows: Rows, basis: ShapeBasis) -> list[Shard]:
    """Turn those shards' likelihood into that of skewed errors."""
    found = []
    for shard in shards:
        of_target = basis(rows.knots)[:, shard.cell_knots].reshape(-1, *shard.shape)
        lines = of_treatment(rows.schema, shard.marks, shard.shape)
        lines = np.broadcast_to(lines, (len(lines), *shard.shape)).astype(np.float32)
        by_arm = lines[:0] if shard.likelihood.basis is None else lines  # if sigma is constant
        shape = np.concatenate([of_target, lines], dtype=np.float32)
        found.append(
            replace(shard, likelihood=Skewed(**vars(shard.likelihood), shape=shape, by_arm=by_arm))
        )
    return found


def given_shards(rows: Rows) -> list[Shard]:
    """One shard, with a cell for each row."""
    each = np.arange(len(rows.weight))
    tally = Tally(Occupied(rows.keys, each, rows.knot), rows.weight, rows.weight, {"cell": each})

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        return Given(layout.fill(position, tally.weight), position.astype(np.int32))

    return pack(rows, [tally], build)

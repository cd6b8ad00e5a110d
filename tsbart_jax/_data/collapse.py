"""Rows with the same codes and knot become one cell, and equal rows one unit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tsbart_jax._data.features import Weights
from tsbart_jax._data.layout import Numbers, Occupied, number_distinct
from tsbart_jax._data.periods import STEPS, Exposure
from tsbart_jax._data.schema import Codes

CROWDED = 32  # a cell with more distinct responses is summarised by a quadrature rule
N_NODES = 4

Reals = Float[np.ndarray, " item"]


class Tally(NamedTuple):
    """Each cell's weight and weighted sum of outcomes, and the units that WAIC counts."""

    cells: Occupied
    weight: Reals
    total: Reals
    units: dict[str, np.ndarray]


def _cells(codes: Codes, knot: Int[np.ndarray, " row"]) -> tuple[Occupied, Numbers]:
    profile, example = number_distinct(*codes)
    cell, first = number_distinct(profile, knot)
    return Occupied(codes[:, example], profile[first], knot[first]), cell


def tally_rows(codes: Codes, knot: Int[np.ndarray, " row"], y: Reals, weight: Weights) -> Tally:
    """For a continuous or a 0/1 outcome."""
    cells, cell = _cells(codes, knot)
    unit, example = number_distinct(cell, np.unique(y, return_inverse=True)[1])
    cell, y, weight = cell[example], y[example], np.bincount(unit, weight)
    sums = np.bincount(cell, weight), np.bincount(cell, weight * y)
    return Tally(cells, *sums, _thin_crowded(cell, y, weight))


def tally_precisions(
    codes: Codes, knot: Int[np.ndarray, " row"], y: Reals, precision: Weights
) -> Tally:
    """For continuous responses of unequal precision. Each row is a unit that counts once."""
    cells, cell = _cells(codes, knot)
    units = {"cell": cell, "y": y, "weight": np.ones(len(y)), "precision": precision}
    return Tally(cells, np.bincount(cell, precision), np.bincount(cell, precision * y), units)


def _thin_crowded(cell: Numbers, y: Reals, weight: Reals) -> dict[str, np.ndarray]:
    """Replace a crowded cell's responses by Gaussian quadrature nodes of their distribution.

    The nodes match seven moments. That keeps the sum of squares, the log likelihood and WAIC's
    penalty exact, while a draw costs the same however many rows share the cell.
    """
    crowded = np.bincount(cell)[cell] > CROWDED
    if not crowded.any():
        return {"cell": cell, "y": y, "weight": weight}
    owners, local = np.unique(cell[crowded], return_inverse=True)
    x, w = y[crowded], weight[crowded]
    mass = np.bincount(local, w)
    jacobi = np.zeros((len(owners), N_NODES, N_NODES))
    previous, current, norm = np.zeros(len(x)), 1 / np.sqrt(mass[local]), np.zeros(len(owners))
    for k in range(N_NODES):  # the three-term recurrence of the orthonormal polynomials
        jacobi[:, k, k - 1] = norm
        jacobi[:, k, k] = np.bincount(local, w * x * current**2)
        following = (x - jacobi[local, k, k]) * current - norm[local] * previous
        norm = np.sqrt(np.bincount(local, w * following**2))
        previous, current = current, following / norm[local]
    nodes, vectors = np.linalg.eigh(jacobi)
    return {
        "cell": np.r_[cell[~crowded], np.repeat(owners, N_NODES)],
        "y": np.r_[y[~crowded], nodes.ravel()],
        "weight": np.r_[weight[~crowded], (mass[:, None] * vectors[:, 0] ** 2).ravel()],
    }


def tally_histories(
    codes: Codes,
    exposure: Exposure,
    weight: Weights,
    n_periods: int,
    subject: Numbers | None = None,
    whole: bool = False,
) -> Tally:
    """Periods survived and events, per profile and period, without a row per person and period.

    A cell's weight is the sum of the two. With `subject`, the units are spells that add up to one.
    With `whole`, every cell has a whole number of trials, as the latent sampler needs.
    """
    profile, example = number_distinct(*codes)
    if subject is None:
        steps = [(STEPS * end).astype(np.int64) for end in exposure[:2]]
        unit, first = number_distinct(profile, *steps, *exposure[2:])
        profile, exposure, weight = profile[first], exposure.take(first), np.bincount(unit, weight)
    exposure = exposure.whole(weight) if whole else exposure
    (before, start), (after, stop) = np.modf(exposure.start), np.modf(exposure.stop)
    start, stop = start.astype(np.int64), stop.astype(np.int64)

    def by_period(period: Numbers, amounts: Reals | Bool[np.ndarray, " item"]) -> np.ndarray:
        flat = np.bincount(
            profile * (n_periods + 1) + period, amounts, len(example) * (n_periods + 1)
        )
        return flat.reshape(len(example), n_periods + 1)

    def survived(amounts: Reals) -> np.ndarray:
        whole = np.cumsum(by_period(start, amounts) - by_period(stop, amounts), axis=1)
        return whole + by_period(stop, amounts * after) - by_period(start, amounts * before)

    events = by_period(exposure.period, weight * exposure.event)
    occupied = np.nonzero(
        (survived(weight).round() if whole else survived(np.ones(len(weight)))) + events
    )
    trials = np.maximum(survived(weight)[occupied], 1e-9 * (events[occupied] == 0))
    trials = (trials.round() if whole else trials) + events[occupied]
    units = {
        "profile": profile,
        "start": start,
        "stop": stop,
        "event": exposure.event,
        "weight": weight,
    }
    units |= {"before": before, "after": after, "period": exposure.period}
    if subject is not None:
        units |= {"subject": subject, "weight": np.bincount(subject, weight) / np.bincount(subject)}
    return Tally(Occupied(codes[:, example], *occupied), trials, events[occupied], units)


def limit_trials(tally: Tally, most: int) -> Tally:
    """Spread cells with many trials over copies of their profile, so that none has over `most`.

    The latent sampler draws as many latents for every cell as the fullest one needs. The original
    cells and profiles keep their numbers, so the units still point at them.
    """
    cells = tally.cells
    extra = np.ceil(tally.weight / most).astype(np.int64).clip(1) - 1
    copies = np.zeros(cells.codes.shape[1], np.int64)
    np.maximum.at(copies, cells.profile, extra)
    source = np.repeat(np.arange(len(extra)), extra)
    number = np.arange(len(source)) - np.repeat(np.cumsum(extra) - extra, extra)
    profile = len(copies) + (np.cumsum(copies) - copies)[cells.profile[source]] + number
    codes = np.concatenate([cells.codes, np.repeat(cells.codes, copies, axis=1)], axis=1)
    weight, total = (
        np.r_[counts, counts[source] - most * (number + 1)].clip(0, most)
        for counts in (tally.weight, tally.total)
    )
    spread = Occupied(codes, np.r_[cells.profile, profile], np.r_[cells.knot, cells.knot[source]])
    return Tally(spread, weight, total, tally.units)

"""One smooth curve through the totals at each knot, by marginal likelihood, in float64."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float
from scipy import linalg

from tsbart_jax._data.peers import Peers
from tsbart_jax._fitting.event_totals import EventTotals
from tsbart_jax._model.waves import (
    LENGTH_MEDIAN,
    LENGTH_SPREAD,
    Waves,
    log_hyperprior,
    log_variances,
)
from tsbart_jax._running.compiling import program_for

Knots = Float[np.ndarray, " knot"]
Free = Float[np.ndarray, "3"]  # the logs of the length scale, the amplitude and the noise's sd

LOWEST, HIGHEST = np.log([0.003, 1e-3, 1e-3]), np.log([10, 100, 2])
MEMORY = 5
RANKS, WORTHWHILE = (16, 32, 64, 128), 2.0  # a larger basis must gain this much evidence


class Totals(NamedTuple):
    """With `degrees` of None the noise's variance is 1, and otherwise it is unknown."""

    knots: Knots
    weight: Knots
    mean: Knots
    squares: float = 0.0  # about the knots' means
    degrees: float | None = None  # the total weight


class Smooth(NamedTuple):
    """A fitted curve. The evidence includes the hyperprior."""

    waves: Waves
    free: Free
    coefficients: Float[np.ndarray, " rank"]
    evidence: float

    def __call__(self, position: Knots) -> Knots:
        """Its values."""
        return self.waves(position) @ self.coefficients


def normal_totals(
    knots: Knots, knot: np.ndarray, weight: np.ndarray, y: np.ndarray, peers: Peers
) -> Totals:
    """Of all hosts' rows."""
    mass, total = peers.sum([np.bincount(knot, own, len(knots)) for own in (weight, weight * y)])
    mean = total / np.where(mass > 0, mass, 1)
    return Totals(knots, mass, mean, float(peers.sum(weight @ (y - mean[knot]) ** 2)), mass.sum())


def evidence_of(waves: Waves, totals: Totals) -> Callable[[Free], tuple[Smooth, Free]]:
    """A function that gives the posterior mean and the evidence, with the evidence's gradient."""
    basis, frequencies = waves(totals.knots), waves.frequencies
    gram, sums = basis.T @ (totals.weight[:, None] * basis), basis.T @ (totals.weight * totals.mean)
    degrees = totals.degrees or 0.0

    def evaluate(free: Free) -> tuple[Smooth, Free]:
        root = np.exp(log_variances(np, frequencies, free) / 2)
        noise = np.exp(-2 * free[2]) if degrees else 1.0
        matrix = noise * root[:, None] * gram * root
        # Rounding can pass the prior's 1 when the weights are vast.
        matrix[np.diag_indices(waves.rank)] += np.maximum(1, 1e-13 * np.diag(matrix))
        whiten = linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(waves.rank), lower=True)
        unit, spread = whiten.T @ (whiten @ (noise * root * sums)), (whiten**2).sum(0)
        errors = totals.mean - basis @ (root * unit)
        misfit = noise * (totals.squares + totals.weight @ errors**2)
        value = np.log(np.diag(whiten)).sum() - (unit @ unit + misfit) / 2 - degrees * free[2]
        by_variance = (unit**2 + spread - 1)[1:] / 2
        ratio = frequencies[1:] ** 2 * np.exp(2 * free[0]) / 7
        slopes = -8 * ratio / (1 + ratio)
        slopes -= slopes @ root[1:] ** 2 / np.exp(2 * free[1])
        gradient = [
            by_variance @ slopes - (free[0] - np.log(LENGTH_MEDIAN)) / LENGTH_SPREAD**2,
            2 * by_variance.sum() - np.tanh(free[1]),
            misfit + (1 - spread).sum() - degrees if degrees else 0.0,
        ]
        return Smooth(waves, free, root * unit, value + log_hyperprior(np, free)), np.array(
            gradient
        )

    return evaluate


def fit_smooth(totals: Totals, periodic: bool, most: int = RANKS[-1]) -> Smooth:
    """The best curve, on the smallest basis that does it justice."""
    ranks = [rank for rank in RANKS if rank <= most and (rank > 16 or len(totals.knots) <= 8)]
    ranks = [rank for rank in ranks if rank <= 8 * len(totals.knots)]
    evaluate = evidence_of(Waves(ranks[-1], periodic), totals)
    noise = 0.0
    if totals.degrees:  # from the spread within knots, as far as there is any
        within = max(totals.degrees - len(totals.knots), 0)
        noise = np.log((totals.squares + 1) / (within + 1)) / 2
    # The surface can have several modes in the length scale.
    starts = itertools.product(np.log([0.02, 0.06, 0.2, 0.6]), np.log([0.1, 1]), [noise])
    start = max(
        (np.clip(own, LOWEST, HIGHEST) for own in starts), key=lambda own: evaluate(own)[0].evidence
    )
    # Rounded, so that last-digit differences in the data change no chain's start.
    best = evaluate(_maximise(evaluate, start).round(2))[0]
    smaller = (evidence_of(Waves(rank, periodic), totals)(best.free)[0] for rank in ranks[:-1])
    return next((own for own in smaller if own.evidence > best.evidence - WORTHWHILE), best)


def fit_probit(
    knots: Knots, counts: EventTotals, offset: Knots, periodic: bool
) -> tuple[Smooth, Knots]:
    """By Laplace's approximation. Also gives the data's precision at each knot."""

    def working(curve: Knots) -> Totals:
        slope, weight = counts.slope_and_curvature(offset + curve)
        return Totals(knots, weight, curve + slope / np.maximum(weight, 1e-12))

    totals = working(counts.rough_probits(offset) - offset)
    for _ in range(2):
        smooth = fit_smooth(totals, periodic)
        for _ in range(8):  # Newton's method for the mode
            totals = working(smooth(knots))
            smooth = evidence_of(smooth.waves, totals)(smooth.free)[0]
    return smooth, totals.weight


_LBFGS = optax.scale_by_lbfgs(memory_size=MEMORY)


def _direction(*arguments: Any) -> Any:
    """One step of Optax, on the default device."""
    arguments = jax.device_put(arguments)
    device = arguments[0].device

    def lower() -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.jit(_LBFGS.update).lower(*arguments)

    return program_for(f"L-BFGS {MEMORY}", (device,), arguments).get(lower)[0](*arguments)


def _maximise(evaluate: Callable[[Free], tuple[Smooth, Free]], point: Free) -> Free:
    """Optax's L-BFGS directions, with the evidence and the line search on the host in float64."""
    shapes = jax.eval_shape(_LBFGS.init, point.astype(np.float32))
    state = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), shapes)
    best, gradient = evaluate(point)
    for _ in range(40):
        gradient = np.where(np.where(gradient > 0, point < HIGHEST, point > LOWEST), gradient, 0)
        update, state = _direction(np.float32(-gradient), state, np.float32(point))
        direction = -np.asarray(update, float)
        direction = direction if direction @ gradient > 0 else gradient
        direction = direction / max(1, np.abs(direction).max())
        for size in 0.5 ** np.arange(20):
            moved = np.clip(point + size * direction, LOWEST, HIGHEST)
            new, slope = evaluate(moved)
            if new.evidence > best.evidence + 1e-4 * gradient @ (moved - point):
                break
        else:
            break
        gain, best, point, gradient = new.evidence - best.evidence, new, moved, slope
        if gain < 1e-3 and np.abs(gradient).max() < 0.2:
            break
    return point

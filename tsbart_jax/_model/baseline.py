"""The baseline alpha(t), fitted once to the totals at each knot."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
import optax
from jaxtyping import Float
from scipy import linalg, special

from tsbart_jax._stored import stored
from tsbart_jax.kernels import Periodic, SquaredExponential

Knots = Float[np.ndarray, " knot"]
Points = Float[np.ndarray, " point"]
Settings = Float[np.ndarray, " setting"]

CONSTANT_VARIANCE = 4.0  # of the constant about the overall level
AMPLITUDES, NOISES, LONGEST = (1e-3, 30.0), (1e-3, 2.0), 3.0


@stored("fixed curve", "knots values constant length_scale periodic")
@dataclass(frozen=True)
class Baseline:
    """A constant plus kernels centred on the knots; with no length scale, straight lines."""

    knots: Knots
    values: Knots
    constant: float
    length_scale: float | None
    periodic: bool

    def __call__(self, position: Points) -> Points:
        """alpha at these positions, on the standardised or the probit scale."""
        if self.length_scale is None:
            return np.interp(position, self.knots, self.values, period=1 if self.periodic else None)
        difference = position[:, None] - self.knots
        return (
            self.constant + _correlation(difference, self.length_scale, self.periodic) @ self.values
        )


def gaussian_baseline(
    knots: Knots, weight: Knots, mean: Knots, squares: float, smooth: bool, periodic: bool
) -> Baseline:
    """From the standardised response's means, and its sum of squares about them."""
    if not smooth:
        return Baseline(knots, mean, 0.0, None, periodic)
    degrees = max(weight.sum() - len(knots), 0)

    def posterior(covariance: np.ndarray, rest: Settings) -> tuple[float, Knots]:
        variance = rest[0] ** 2
        lower = linalg.cholesky(covariance + np.diag(variance / weight), lower=True)
        solved = linalg.cho_solve((lower, True), mean)
        within = degrees * np.log(variance) + squares / variance
        return (mean @ solved + within) / 2 + np.log(np.diag(lower)).sum(), solved

    return _smooth(knots, posterior, [NOISES], 0.0, periodic)


def probit_baseline(
    knots: Knots, trials: Knots, events: Knots, smooth: bool, periodic: bool
) -> Baseline:
    """From the counts at each knot, by Laplace's approximation."""
    level = float(special.ndtri((events.sum() + 0.5) / (trials.sum() + 1)))
    raw = np.where(trials > 0, special.ndtri((events + 0.5) / (trials + 1)), level)
    if not smooth:
        return Baseline(knots, raw, 0.0, None, periodic)
    counts, signs = np.stack([events, trials - events]), np.array([[1], [-1]])
    mode = raw - level  # each solution starts from the last

    def posterior(covariance: np.ndarray, rest: Settings) -> tuple[float, Knots]:
        for _ in range(100):
            x = signs * (level + mode)
            hazard = np.exp(-(x**2) / 2 - special.log_ndtr(x)) / np.sqrt(2 * np.pi)
            root = np.sqrt((counts * hazard * (x + hazard)).sum(0))
            target = root**2 * mode + (signs * counts * hazard).sum(0)
            lower = linalg.cholesky(
                np.eye(len(root)) + root[:, None] * covariance * root, lower=True
            )
            pseudo = target / np.where(root > 0, root, 1)
            solved = root * linalg.cho_solve((lower, True), pseudo)
            step = covariance @ solved - mode
            mode[:] += step
            if np.abs(step).max() < 1e-7:
                break
        log_likelihood = (counts * special.log_ndtr(signs * (level + mode))).sum()
        return mode @ solved / 2 - log_likelihood + np.log(np.diag(lower)).sum(), solved

    return _smooth(knots, posterior, [], level, periodic)


def _correlation(difference: np.ndarray, length_scale: float, periodic: bool) -> np.ndarray:
    kernel = Periodic(1.0) if periodic else SquaredExponential()
    return kernel.correlation(np.abs(difference), length_scale)


def _smooth(
    knots: Knots,
    posterior: Callable[[np.ndarray, Settings], tuple[float, Knots]],
    other_bounds: list[tuple[float, float]],
    level: float,
    periodic: bool,
) -> Baseline:
    """Maximise the marginal likelihood over the length scale, the amplitude and any others."""
    shortest = max(0.01, float(np.median(np.diff(knots))) / 2)
    low, high = np.log([(shortest, LONGEST), AMPLITUDES, *other_bounds]).T

    def solve(free: Settings) -> tuple[float, Knots, Settings]:
        settings = np.exp(low + (high - low) * special.expit(free))
        correlation = _correlation(knots[:, None] - knots, settings[0], periodic)
        return *posterior(
            settings[1] ** 2 * correlation + CONSTANT_VARIANCE, settings[2:]
        ), settings

    # The surface can have several modes in the length scale.
    starts = itertools.product(
        [-2.0, -1.0, 0.0, 1.0], [-1.0, 0.5], *[[0.5, 2.0]] * len(other_bounds)
    )
    start = min(map(np.array, starts), key=lambda free: solve(free)[0])
    _, solved, (length_scale, amplitude, *_) = solve(_minimise(lambda free: solve(free)[0], start))
    constant = level + CONSTANT_VARIANCE * float(solved.sum())
    return Baseline(knots, amplitude**2 * solved, constant, float(length_scale), periodic)


_LBFGS = optax.scale_by_lbfgs(memory_size=5)
_lbfgs_start, _lbfgs_direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


def _minimise(loss: Callable[[Settings], float], point: Settings) -> Settings:
    """Optax's L-BFGS directions, with the loss and the line search on the host in float64."""
    state, value = _lbfgs_start(point.astype(np.float32)), loss(point)
    for _ in range(60):
        steps = 1e-3 * np.eye(len(point))
        gradient = np.array([(loss(point + h) - loss(point - h)) / 2e-3 for h in steps])
        with jax.default_matmul_precision("highest"):
            update, state = _lbfgs_direction(np.float32(gradient), state, np.float32(point))
        direction = np.asarray(update, float)
        if not direction @ gradient > 0:
            direction = gradient
        direction = direction / max(1, np.abs(direction).max())
        for size in 0.5 ** np.arange(20):
            lower = loss(point - size * direction)
            if lower < value - 1e-4 * size * (direction @ gradient):
                break
        else:
            break
        point, value, gain = point - size * direction, lower, value - lower
        if gain < 1e-4 and np.abs(gradient).max() < 0.05:
            break
    return point

"""The paper's rule for choosing kappa."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import interpolate, linalg, optimize, special

from tsbart_jax import _invariants as invariants
from tsbart_jax._results import plots
from tsbart_jax._stored import stored
from tsbart_jax._types import Axes

Grid = Float[np.ndarray, " kappa"]

AUTO_GRID = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0)
SHORTEST_GRID = 5
FREEDOM = 0.7  # the spline's degrees of freedom, as a share of the grid's length
LARGEST_ALLOWANCE = 10.0  # a gap in deviance that is usually taken as decisive


@stored("tuning", "kappa waic smoothed threshold")
@dataclass(frozen=True)
class Tuning:
    """WAIC over the grid. The choice is the smallest kappa whose WAIC is at most `threshold`."""

    kappa: Grid
    waic: Grid
    smoothed: Grid
    threshold: float

    def plot(self, ax: Axes | None = None, **style: Any) -> Any:
        """Draw the raw values, the spline, the threshold and the choice.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        **style
            Passed to Matplotlib's lines, such as `color`, `linestyle` or `label`.

        Returns
        -------
        matplotlib.axes.Axes
            The axis that was drawn on.
        """
        ax = plots.axis(ax)
        dots = {"color": plots.PALETTE[0], "marker": "o", "ls": "", "zorder": 3}
        (points,) = plots.line(ax, self.kappa, self.waic, style, **dots)
        entries = [(points, style.get("label", "WAIC"))]
        if len(self.kappa) >= SHORTEST_GRID:
            fine = np.geomspace(self.kappa[0], self.kappa[-1], 200)
            spline = interpolate.CubicSpline(np.log(self.kappa), self.smoothed, bc_type="natural")
            curve = plots.line(ax, fine, spline(np.log(fine)), style, color=points.get_color())
            entries.append((curve[0], "spline"))
        choice = self.kappa[chosen_position(self)]
        entries.append((ax.axhline(self.threshold, color="0.4", linestyle=":"), "threshold"))
        entries.append(
            (ax.axvline(choice, color=plots.PALETTE[1], ymax=0.7), f"choice: {choice:g}")
        )
        ax.set_xscale("log")
        ax.set_xticks(self.kappa, [f"{kappa:g}" for kappa in self.kappa])
        ax.minorticks_off()
        ax.ticklabel_format(axis="y", useOffset=False)
        return plots.finish(ax, entries, "kappa (expected crossings)", "WAIC (lower is better)")

    def check_stored(self) -> None:
        """Each kappa has its score."""
        invariants.positive(kappa=self.kappa)
        invariants.shaped(np.shape(self.kappa), waic=self.waic, smoothed=self.smoothed)


def chosen_position(tuning: Tuning) -> int:
    """The place in the grid of the chosen kappa."""
    return int(np.argmax(tuning.waic <= tuning.threshold))


def tune(kappa: Grid, waic: Grid) -> Tuning:
    """Allow the minimum plus the residuals' standard deviation. A short grid has no allowance."""
    if len(kappa) < SHORTEST_GRID:
        return Tuning(kappa, waic, waic.copy(), float(waic.min()))
    roughness, shapes = _spline_shapes(np.log(kappa))

    def removed(log_penalty: float) -> Float[np.ndarray, " shape"]:
        return special.expit(log_penalty + np.log(roughness))

    def residuals(log_penalty: float) -> Grid:
        return shapes @ (removed(log_penalty) * ((waic - waic.min()) @ shapes))

    def overshoot(log_penalty: float) -> float:
        return float(np.std(residuals(log_penalty), ddof=1)) - LARGEST_ALLOWANCE

    # Cross-validation on so few points often chooses to interpolate, so the freedom is fixed.
    log_penalty = optimize.brentq(lambda p: removed(p).sum() - (1 - FREEDOM) * len(kappa), -60, 10)
    # WAIC falls off a cliff where kappa becomes large enough. A stiff spline's misfit there is not
    # Monte Carlo noise, and as an allowance it would admit a much worse kappa.
    if overshoot(log_penalty) > 0:
        log_penalty = optimize.brentq(overshoot, -60, log_penalty)
    noise = residuals(log_penalty)
    return Tuning(kappa, waic, waic - noise, float(waic.min() + np.std(noise, ddof=1)))


def _spline_shapes(x: Grid) -> tuple[Float[np.ndarray, " shape"], Float[np.ndarray, "kappa shape"]]:
    """Orthonormal values at `x`, with their natural splines' integrated squared curvature.

    A smoothing spline keeps straight lines, and 1 / (1 + penalty * roughness) of each shape.
    """
    gap = np.diff(x)
    bends = np.diff(np.diff(np.eye(len(x)), axis=0) / gap[:, None], axis=0)
    beside = np.diag(gap[1:-1], 1) / 6
    overlap = np.diag(gap[:-1] + gap[1:]) / 3 + beside + beside.T
    root = linalg.solve_triangular(linalg.cholesky(overlap, lower=True), bends, lower=True)
    shapes, sizes, _ = linalg.svd(root.T, full_matrices=False)
    return sizes**2, shapes

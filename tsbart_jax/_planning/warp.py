"""Choosing the axis, by evidence that costs no second fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from tsbart_jax._checks import some, warn
from tsbart_jax._data import hosts
from tsbart_jax._data.features import Weights
from tsbart_jax._data.roles import Codes
from tsbart_jax._data.target import FEW_VALUES, Points, Target, learn_knots
from tsbart_jax._model.axis import Axis
from tsbart_jax._model.cosines import CosineBasis
from tsbart_jax._planning.axes import ROOM, Distribution, bulk
from tsbart_jax._planning.evidence import Totals, evidence_of, fit_smooth, normal_totals
from tsbart_jax._planning.settings import Settings

CLEARLY = 3.0  # the log evidence by which another axis must beat the plain one
VERY_FAR = 3.0  # a gap of this many ranges is worth a warning
MOST_ROWS, MOST_COLUMNS, N_KNOTS, RANK = 50_000, 12, 256, 64
AMPLITUDES = np.log([1e-3, 0.03, 0.1, 0.3, 1])

Evidence = Callable[[list[Axis]], list[float]]


def warped(settings: Settings, target: Target, seen: Distribution, evidence: Evidence) -> Target:
    """The target on the axis that was asked for, or on the best."""
    warp, name = settings.warp, target.name
    if target.axis.period:
        if warp not in ("auto", "none"):
            raise ValueError(f"A periodic kernel cannot have warp={warp!r}. Leave warp out.")
        return target
    if warp == "log" and not seen.positive:
        raise ValueError(
            f"The target {name!r} has negative values or is a date, so it has no logarithm. Use "
            "warp='rank', or shift it."
        )
    axes = [target.axis if warp == "none" else seen.axis("none" if warp == "auto" else warp)]
    if warp == "auto" and len(seen.values) > 2:
        axes += [target.axis] * bool(len(axes[0].nodes))  # the far values may mean what they say
        axes += [seen.axis(kind) for kind in ["log"] * seen.positive + ["rank"]]
        scores = np.array(evidence(axes)) - CLEARLY * (np.arange(len(axes)) > 0)
        axes = [axes[int(np.argmax(scores.round(3)))]]
    return replace(target, axis=axes[0])


def check_far(target: Target, seen: Distribution) -> None:
    """Name the values that lie far from all the others, even for a skewed target."""
    axis, far = target.axis, np.ones(len(seen.values), bool)
    far[bulk(seen.scale("rank" if axis.warp == "none" else axis.warp), seen.mass, VERY_FAR)] = False
    if axis.warp == "none" and not far.any():
        far[:] = True
        far[bulk(seen.values, seen.mass, 2 * VERY_FAR)] = False
    if far.any() and not axis.period:
        effect = (
            "The axis draws them in, so that the other rows are unharmed"
            if len(axis.nodes)
            else "They squeeze the other rows into a corner of the axis"
        )
        warn(
            f"The target {target.name!r} has values far from all the others: "
            f"{some(target.units.present(seen.values[far]))}. {effect}. If they are errors, or "
            "codes for a missing value, remove those rows."
        )


def with_grid(target: Target, seen: Distribution) -> Target:
    """The default grid is even on the axis, and leaves out the room of any far values."""
    axis = target.axis
    if len(seen.values) <= FEW_VALUES or not len(axis.nodes):
        return target
    inner = axis.levels[int(np.isclose(axis.levels[1], ROOM)) :]
    inner = inner[: -1 if np.isclose(inner[-1] - inner[-2], ROOM) else None]
    return replace(
        target, grid=target.units.round_up(axis.value(np.linspace(inner[0], inner[-1], FEW_VALUES)))
    )


def row_evidence(t: Points, codes: Codes, y: Points, weight: Weights) -> Evidence:
    """That of a curve in the target, and of one that multiplies each of a few covariates.

    The covariates' straight lines are taken out first, lest a changing case mix pass for a curve.
    """

    def centred(values: np.ndarray) -> Points:
        values = values - hosts.total(weight @ values) / total
        return values / (np.sqrt(hosts.total(weight @ values**2) / total) or 1)

    def evidence(axes: list[Axis]) -> list[float]:
        strength = [abs(hosts.total(weight @ (y * centred(column)))) / total for column in codes]
        z = np.array(
            [
                centred(codes[i])
                for i in np.argsort(-np.round(strength, 9), kind="stable")[:MOST_COLUMNS]
            ]
        )
        knots = [learn_knots(axis.position(t), weight, N_KNOTS) for axis in axes]
        # The slopes are those within narrow bins of the last axis, where the curve is level.
        coarse = (knots[-1][0] * 15.999).astype(np.int64)[knots[-1][1]]
        within = np.array(
            [
                column - normal_totals(np.arange(16.0), coarse, weight, column).mean[coarse]
                for column in z
            ]
        )
        products = hosts.total(within * weight @ within.T) + np.eye(len(z))
        rest = y - np.linalg.solve(products, hosts.total(within @ (weight * y))) @ z
        curves = [fit_smooth(normal_totals(*binned, weight, rest), False, RANK) for binned in knots]
        best = int(np.argmax([curve.evidence for curve in curves]))
        errors = (rest - curves[best](knots[best][0])[knots[best][1]]) / np.exp(
            curves[best].log_settings[2]
        )
        return [
            curve.evidence + sum(_varying(*binned, weight, column, errors) for column in z)
            for curve, binned in zip(curves, knots, strict=True)
        ]

    if len(t) > MOST_ROWS:
        rows = np.random.default_rng(0).choice(len(t), MOST_ROWS, replace=False)
        t, codes, y, weight = t[rows], codes[:, rows], y[rows], weight[rows]
    total = hosts.total(weight.sum())
    y = centred(y).astype(np.float32).astype(np.float64)
    return evidence


def _varying(knots: Points, knot: np.ndarray, weight: Weights, z: Points, errors: Points) -> float:
    """The evidence that the errors are z times a curve, over that they are not."""
    mass, total = hosts.total(
        [np.bincount(knot, weight * z * by_row, len(knots)) for by_row in (z, errors)]
    )
    totals = Totals(knots, mass, total / np.where(mass > 0, mass, 1))
    evaluate = evidence_of(CosineBasis(16), totals)
    scores = [
        evaluate(np.array([np.log(0.3), log_amplitude, 0])).evidence for log_amplitude in AMPLITUDES
    ]
    return float(special.logsumexp(scores) + total @ totals.mean / 2)

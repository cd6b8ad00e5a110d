"""A treatment's effect: each row under one arm against the same row under the other."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tsbart_jax._checks import check_between, check_choice, warn
from tsbart_jax._data.labels import is_number
from tsbart_jax._data.roles import expected_arm
from tsbart_jax._data.schema import Design
from tsbart_jax._data.table import Table, locate
from tsbart_jax._data.target import Points
from tsbart_jax._posterior import hazards
from tsbart_jax._posterior.curves import Curves, Labels
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._posterior.surface import Coefficients, CurveDraws
from tsbart_jax._posterior.survival import read_times

Measure = Callable[[Coefficients], CurveDraws]


def individual(posterior: Posterior, X: Any, grid: Any, level: float, scale: str) -> Curves:
    """Each row's curve."""
    check_between("level", level, 0, 1)
    table, (points, measure), compare = (
        Table(X),
        _measure(posterior, grid, scale),
        _Comparison(posterior, scale),
    )
    arms = _arms(
        posterior, design := posterior.schema.design(table, target_optional=True, any_arm=True)
    )
    summary = posterior.surface.collect(
        design,
        lambda own, rows: mean_and_band(compare(*map(measure, arms(own, rows))), level),
        (len(points), 3),
        2 * max(len(points), len(posterior.target.grid)),
    )
    compare.finish()
    return posterior.result(summary, points, _labels(posterior, table, scale))


def average(posterior: Posterior, X: Any, grid: Any, level: float, scale: str, by: Any) -> Curves:
    """Over the rows, or over those with each value of a column. A ratio is of the averages."""
    check_between("level", level, 0, 1)
    table, (points, measure), compare = (
        Table(X),
        _measure(posterior, grid, scale),
        _Comparison(posterior, scale),
    )
    design = posterior.schema.design(table, target_optional=True, any_arm=True)
    number, names, name = np.zeros(table.n_rows, np.int64), np.array(["average"]), None
    if by is not None:
        column = table.column(position := locate(table.names, by, "by"), labels=True)
        in_training = posterior.schema.training_position(table, position)
        if not table.named and by >= 0 and in_training != position:
            warn(
                f"by={by} is read as a column of this X, which was column {in_training} in "
                f"training. For training's column {by}, pass all the columns."
            )
        values, number = np.unique(column.values, return_inverse=True)
        names = np.array(
            [None if np.isnan(own) else column.levels[int(own)] for own in values], object
        )
        order = np.arange(len(names)) if column.ranked else _sorted(names)
        names, number, name = _whole(names[order]), np.argsort(order)[number], column.name

    def of(rows: np.ndarray) -> np.ndarray:
        arms = _arms(posterior, chosen := design.take(rows))
        totals = posterior.surface.total(
            chosen,
            lambda own, some: np.array([measure(arm).sum(0) for arm in arms(own, some)]),
            2 * max(len(points), len(posterior.target.grid)),
        )
        return mean_and_band(compare(*totals / len(rows)), level)

    summary = np.array([of(np.flatnonzero(number == own)) for own in range(len(names))])
    compare.finish()
    return posterior.result(
        summary, points, replace(_labels(posterior, table, scale), rows=names, column=name)
    )


def draws(posterior: Posterior, X: Any, scale: str) -> np.ndarray:
    """At each row's own target, or at every period's end."""
    table, (points, measure), compare = (
        Table(X),
        _measure(posterior, None, scale),
        _Comparison(posterior, scale),
    )
    if posterior.outcome.by_period:
        design, value_of = posterior.schema.design(table, any_arm=True), lambda own, _: measure(own)
        shape: tuple[int, ...] = (len(points), posterior.surface.n_draws)
    else:
        design, position = posterior.locate(table, any_arm=True)
        value_of, shape = _at(posterior, position), (posterior.surface.n_draws,)
    arms = _arms(posterior, design)
    values = posterior.surface.collect(
        design,
        lambda own, rows: compare(*(value_of(arm, rows) for arm in arms(own, rows))),
        shape,
        2 * len(points),
    )
    compare.finish()
    return posterior.by_chain(values)


def headline(posterior: Posterior, sample: dict[str, Any]) -> tuple[str, str]:
    """The average difference over some training rows, for the summary."""
    design = Design(
        sample["codes"], sample["marks"] | {"arm": np.ones(len(sample["weight"]), np.uint8)}
    )
    share, name = sample["weight"] / sample["weight"].sum(), "average effect"
    if posterior.outcome.by_period:
        time = posterior.target.units.present(
            posterior.target.grid[[3 * len(posterior.target.grid) // 4]]
        )
        measure, shown = _measure(posterior, time, "difference")[1], time[0]
        name += f" on survival to {f'{shown:.4g}' if isinstance(shown, float) else shown}"
        value_of: Any = lambda own, _: measure(own)[:, 0]  # noqa: E731
    else:
        value_of = _at(posterior, sample["position"])

    arms = _arms(posterior, design)

    def weighted(own: Coefficients, rows: slice) -> np.ndarray:
        return share[rows] @ np.subtract(*(value_of(arm, rows) for arm in arms(own, rows)))

    mean, lower, upper = mean_and_band(posterior.surface.total(design, weighted, 32), 0.95)
    return name, f"{mean:.4g}, 95% from {lower:.4g} to {upper:.4g}, over {len(share):,} rows"


class _Comparison:
    """Treated against untreated. It notes ratios that mean nothing, to warn of them once."""

    def __init__(self, posterior: Posterior, scale: str) -> None:
        self.ratio, self.signed, self.crossed = (
            scale.endswith("ratio"),
            posterior.outcome.linear,
            False,
        )

    def __call__(self, treated: np.ndarray, untreated: np.ndarray) -> np.ndarray:
        if not self.ratio:
            return treated - untreated
        if not self.signed:
            return np.maximum(treated, 1e-150) / np.maximum(untreated, 1e-150)
        self.crossed |= bool(((untreated.min(-1) <= 0) & (untreated.max(-1) >= 0)).any())
        return treated / untreated

    def finish(self) -> None:
        if self.crossed:
            warn(
                "Some untreated means may be zero, so their ratios are unstable. Use "
                "scale='difference'."
            )


def _arms(
    posterior: Posterior, design: Design
) -> Callable[[Coefficients, slice], list[Coefficients]]:
    """A function from some rows' coefficients in arm 1 to those when treated and when not."""
    parts, arms = posterior.surface.varying, posterior.schema.arms
    assert arms is not None
    changes = np.repeat([own.of_treatment for own in parts], [own.rank for own in parts])
    expected = expected_arm(arms.expected, design.codes)[:, None]

    def both(own: Coefficients, rows: slice) -> list[Coefficients]:
        other = own * np.where(changes, expected[rows] / (expected[rows] - 1), 1)[..., None]
        return [own, other] if arms.treated else [other, own]

    return both


def _at(posterior: Posterior, position: Points) -> Callable[[Coefficients, slice], np.ndarray]:
    latent = posterior.at(position)
    return lambda own, rows: posterior.outcome.mean(latent(own, rows))


def _measure(posterior: Posterior, grid: Any, scale: str) -> tuple[Points, Measure]:
    """The points, and what is compared at them."""
    outcome = posterior.outcome
    if posterior.schema.arms is None:
        raise ValueError(
            "This model has no treatment. Fit it with treatment= set to a column of X."
        )
    check_choice(
        "scale", scale, ["difference", "ratio", *["rmst", "hazard_ratio"] * outcome.by_period]
    )
    if not outcome.by_period:
        curves = posterior.along(points := posterior.grid(grid))
        return points, lambda own: outcome.mean(curves(own))
    periods, rates = outcome.periods, posterior.rates(posterior.target.grid)
    points = read_times(posterior, grid, "grid")

    def measure(coefficients: Coefficients) -> CurveDraws:
        rate = np.sum(rates(coefficients), axis=0)
        if scale == "rmst":
            return hazards.time_alive(periods, rate, points) / posterior.target.units.day
        if scale == "hazard_ratio":
            rate = rate[:, np.searchsorted(periods.ends, periods.snap(points))]
            return rate if periods.rates else -np.expm1(-rate)
        return np.exp(-hazards.cumulative(rate, periods.elapsed(points)))

    return points, measure


def _labels(posterior: Posterior, table: Table, scale: str) -> Labels:
    of = "survival" if posterior.outcome.by_period else posterior.outcome.quantity
    names = {"rmst": "difference in mean time alive", "hazard_ratio": "hazard ratio"}
    labels = posterior.labels(
        table, names.get(scale, f"{scale} in {of}") + ", treated against untreated"
    )
    return replace(labels, reference=float(scale.endswith("ratio")))


def _sorted(names: np.ndarray) -> np.ndarray:
    """Missing comes last."""
    keys = [(own is None, 0 if not is_number(own) else own, str(own)) for own in names]
    return np.array(sorted(range(len(names)), key=keys.__getitem__))


def _whole(names: np.ndarray) -> np.ndarray:
    """Numbers are read as floats, but whole ones are shown as they came."""
    return np.array(
        [int(own) if isinstance(own, float) and own.is_integer() else own for own in names], object
    )

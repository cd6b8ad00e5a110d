"""A treatment's effect: each row under one arm against the same row under the other."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tsbart_jax._checks import check_between, check_choice, warn
from tsbart_jax._data.arms import expected_arm
from tsbart_jax._data.labels import is_number
from tsbart_jax._data.schema import Design
from tsbart_jax._data.table import Table, locate
from tsbart_jax._posterior.curves import Curves, Labels
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._posterior.surface import AtRows, Coefficients


def individual(posterior: Posterior, X: Any, grid: Any, level: float, scale: str) -> Curves:
    """Each row's curve."""
    check_between("level", level, 0, 1)
    table, compare = Table(X), _Comparison(posterior, scale)
    points, measure, quantity = posterior.compared_along(grid, scale)
    design = posterior.schema.design(table, target_optional=True, any_arm=True)
    arms = _in_both_arms(posterior, design, lambda coefficients, _: measure(coefficients))
    summary = posterior.surface.collect(
        design,
        lambda *rows: mean_and_band(compare(*arms(*rows)), level),
        (len(points), 3),
        2 * max(len(points), len(posterior.target.grid)),
    )
    compare.finish()
    return posterior.result(summary, points, _labels(posterior, table, scale, quantity))


def average(posterior: Posterior, X: Any, grid: Any, level: float, scale: str, by: Any) -> Curves:
    """Over the rows, or over those with each value of a column. A ratio is of the averages."""
    check_between("level", level, 0, 1)
    table, compare = Table(X), _Comparison(posterior, scale)
    points, measure, quantity = posterior.compared_along(grid, scale)
    design = posterior.schema.design(table, target_optional=True, any_arm=True)
    stratum, names, column = _strata(posterior, table, by)
    width = 2 * max(len(points), len(posterior.target.grid))

    def of_stratum(members: np.ndarray) -> np.ndarray:
        chosen = design.take(members)
        arms = _in_both_arms(
            posterior, chosen, lambda coefficients, _: measure(coefficients).sum(0)
        )
        totals = posterior.surface.total(chosen, lambda *rows: np.array(arms(*rows)), width)
        return mean_and_band(compare(*totals / len(members)), level)

    summary = np.array([of_stratum(np.flatnonzero(stratum == k)) for k in range(len(names))])
    compare.finish()
    labels = replace(_labels(posterior, table, scale, quantity), rows=names, column=column)
    return posterior.result(summary, points, labels)


def draws(posterior: Posterior, X: Any, scale: str) -> np.ndarray:
    """At each row's target, or at every period's end."""
    compare, surface = _Comparison(posterior, scale), posterior.surface
    design, measure = posterior.compared_in_rows(Table(X), scale)
    arms, shape = _in_both_arms(posterior, design, measure), (*posterior.row_shape, surface.n_draws)
    width = 2 * len(posterior.target.grid)
    values = surface.collect(design, lambda *rows: compare(*arms(*rows)), shape, width)
    compare.finish()
    return posterior.by_chain(values)


def headline(posterior: Posterior, sample: dict[str, Any]) -> tuple[str, str]:
    """The average difference over some training rows, for the summary."""
    share = sample["weight"] / sample["weight"].sum()
    design = Design(sample["codes"], sample["marks"] | {"arm": np.ones(len(share), np.uint8)})
    name, measure = posterior.headline(sample["position"])
    arms = _in_both_arms(posterior, design, measure)

    def weighted(coefficients: Coefficients, rows: slice) -> np.ndarray:
        return share[rows] @ np.subtract(*arms(coefficients, rows))

    mean, lower, upper = mean_and_band(posterior.surface.total(design, weighted, 32), 0.95)
    return name, f"{mean:.4g}, 95% from {lower:.4g} to {upper:.4g}, over {len(share):,} rows"


class _Comparison:
    """Treated against untreated. It notes ratios that mean nothing, to warn of them once."""

    def __init__(self, posterior: Posterior, scale: str) -> None:
        if posterior.schema.arms is None:
            raise ValueError(
                "This model has no treatment. Fit it with treatment= set to a column of X."
            )
        check_choice("scale", scale, list(posterior.scales))
        self.ratio, self.signed = posterior.scales[scale].ratio, posterior.link.signed
        self.crosses_zero = False

    def __call__(self, treated: np.ndarray, untreated: np.ndarray) -> np.ndarray:
        if not self.ratio:
            return treated - untreated
        if not self.signed:
            return np.maximum(treated, 1e-150) / np.maximum(untreated, 1e-150)
        self.crosses_zero |= bool(((untreated.min(-1) <= 0) & (untreated.max(-1) >= 0)).any())
        return treated / untreated

    def finish(self) -> None:
        if self.crosses_zero:
            warn(
                "Some untreated means may be zero, so their ratios are unstable. Use "
                "scale='difference'."
            )


def _in_both_arms(
    posterior: Posterior, design: Design, measure: AtRows
) -> Callable[[Coefficients, slice], list[np.ndarray]]:
    """A function from some rows' coefficients in arm 1 to their measure when treated and when not.

    The effect's terms are multiplied by the arm less its propensity e: 1 - e there, and else -e.
    """
    terms, arms = posterior.surface.varying, posterior.schema.arms
    assert arms is not None
    of_effect = np.repeat([term.of_treatment for term in terms], [term.rank for term in terms])
    e = expected_arm(arms.expected, design.codes)[:, None]

    def both(in_arm_1: Coefficients, rows: slice) -> list[np.ndarray]:
        in_arm_0 = in_arm_1 * np.where(of_effect, e[rows] / (e[rows] - 1), 1)[..., None]
        ordered = [in_arm_1, in_arm_0] if arms.treated else [in_arm_0, in_arm_1]
        return [measure(coefficients, rows) for coefficients in ordered]

    return both


def _labels(posterior: Posterior, table: Table, scale: str, quantity: str) -> Labels:
    ratio, label, _ = posterior.scales[scale]
    labels = posterior.labels(table, f"{label.format(quantity)}, treated against untreated")
    return replace(labels, reference=float(ratio))


def _strata(posterior: Posterior, table: Table, by: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """Each row's stratum, the strata's names in order with missing last, and the column's name."""
    if by is None:
        return np.zeros(table.n_rows, np.int64), np.array(["average"]), None
    column = table.column(position := locate(table.names, by, "by"), labels=True)
    match = posterior.schema.match(table, target_optional=True)
    if not table.named and by >= 0 and (in_training := match.present()[position]) != position:
        warn(
            f"by={by} is read as a column of this X, which was column {in_training} in "
            f"training. For training's column {by}, pass all the columns."
        )
    levels, stratum = np.unique(column.values, return_inverse=True)
    names = [None if np.isnan(level) else column.levels[int(level)] for level in levels]
    keys = [(name is None, name if is_number(name) else 0, str(name)) for name in names]
    order = (
        list(range(len(names)))
        if column.ranked
        else sorted(range(len(names)), key=keys.__getitem__)
    )
    # Numbers are read as floats, but whole ones are shown as they came.
    names = [int(name) if isinstance(name, float) and name.is_integer() else name for name in names]
    return np.argsort(order)[stratum], np.array(names, object)[order], column.name

"""Predictions of classes, from a chain of binary models."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._checks import some
from tsbart_jax._data.labels import label as as_text
from tsbart_jax._data.labels import match
from tsbart_jax._data.roles import Design
from tsbart_jax._data.table import Table, read_outcome
from tsbart_jax._data.target import Points
from tsbart_jax._data.weights import read_weights
from tsbart_jax._outcomes.classes.reading import class_numbers
from tsbart_jax._posterior import marginal
from tsbart_jax._posterior.bands import Support
from tsbart_jax._posterior.posterior import PROBABILITY_SCALES, Posterior
from tsbart_jax._posterior.surface import AtPoints, AtRows, Coefficients, Surface
from tsbart_jax._reports.calibration import Pairs
from tsbart_jax._reports.fit_plots import by_bins
from tsbart_jax._results.plots import Style
from tsbart_jax._types import Axes, Name, TableLike, VectorLike


@dataclass(frozen=True)
class ClassPosterior(Posterior):
    """A mean is the probability of the `chosen` class; with none chosen, a row has them all."""

    scales = PROBABILITY_SCALES

    name: Any
    classes: np.ndarray
    chain: list[int]  # the classes in the order of their binary models
    by_problem: list[Surface]
    chosen: int | None = None

    def about(self, label: Name = None, cause: Name = None) -> "ClassPosterior":
        """This posterior, with its curves and effects about one class."""
        super().about(cause=cause)
        if label is None:
            return self
        if (number := match([label], list(map(as_text, self.classes)))[0]) < 0:
            raise ValueError(f"label must be one of {some(self.classes, 12)}; got {label!r}.")
        return replace(self, chosen=number, quantity=f"P({self.name} = {self.classes[number]})")

    def along(self, points: Points) -> AtPoints:
        """The chosen class's probits."""
        position = self.target.position(points)
        return self._of_chosen([marginal.curves(s, self.link, position) for s in self.by_problem])

    def at(self, position: Points) -> AtRows:
        """The chosen class's probits."""
        return self._of_chosen([marginal.values(s, self.link, position) for s in self.by_problem])

    @property
    def row_shape(self) -> tuple[int, ...]:
        """One value, or one for each class."""
        return self.classes.shape if self.chosen is None else ()

    def latents(self, table: Table) -> tuple[Design, AtRows]:
        """The probits of the chosen class, or of all."""
        if self.chosen is not None:
            return super().latents(table)
        design, position = self.locate(table)
        logs = self.log_chances(position)
        return design, lambda *rows: _probit(logs(*rows))

    def summed(self) -> tuple[Surface, int]:
        """Beyond two classes, only the first in the chain has a probit that is one sum."""
        if len(self.classes) == 2:
            return super().summed()[0], 1 if self.chosen == self.chain[0] else -1
        if self.chosen != self.chain[0]:
            raise ValueError(
                f"Of {len(self.classes)} classes, only label={some(self.classes[self.chain[:1]])} "
                "has a latent that is one sum of trees, and so exact Shapley values. For another "
                "class, use importance or ice, or fit that class against the rest."
            )
        return self.by_problem[0], 1

    def headlines(self, position: Points) -> dict[str, AtRows]:
        """Beyond two classes, each has a line."""
        if self.chosen is not None:
            return super().headlines(position)
        return {
            f"average effect on P({name})": replace(self, chosen=number).means_at(position)
            for number, name in enumerate(self.classes)
        }

    def log_chances(self, position: Points) -> AtRows:
        """Of every class, as (row, class, draw)."""
        probits = self._apart([marginal.values(s, self.link, position) for s in self.by_problem])
        return lambda *rows: np.stack(self._log_chances(probits(*rows)), 1)

    def _apart(self, functions: list[Any]) -> Any:
        ends = np.cumsum([surface.rank for surface in self.by_problem])[:-1]
        return lambda coefficients, *rows: [
            function(its, *rows)
            for function, its in zip(functions, np.split(coefficients, ends, 1), strict=True)
        ]

    def _log_chances(self, probits: list[np.ndarray]) -> list[np.ndarray]:
        left: Any = 0.0
        in_chain = []
        for probit in probits:
            in_chain.append(left + special.log_ndtr(probit))
            left = left + special.log_ndtr(-probit)
        return [[*in_chain, left][place] for place in np.argsort(self.chain)]

    def _of_chosen(self, functions: list[Any]) -> Any:
        if (chosen := self.chosen) is None:
            raise ValueError(
                f"There are {len(self.classes)} classes, so say which is wanted: pass label=, one "
                f"of {some(self.classes, 12)}."
            )
        probits = self._apart(functions)
        if chosen == self.chain[0]:
            return lambda *rows: probits(*rows)[0]
        return lambda *rows: _probit(self._log_chances(probits(*rows))[chosen])


def _probit(log_chance: np.ndarray) -> np.ndarray:
    return special.ndtri_exp(log_chance.clip(max=-1e-300))


def probabilities(posterior: ClassPosterior, X: TableLike) -> np.ndarray:
    """The posterior mean chance of each class, for each row."""
    if len(posterior.classes) == 2:
        second = posterior.per_row(Table(X), lambda draws, _: special.ndtr(draws).mean(-1))
        return np.stack([1 - second, second], axis=1)
    (design, position), shape = posterior.locate(Table(X)), posterior.classes.shape
    logs = posterior.log_chances(position)
    return posterior.surface.collect(
        design, lambda *rows: np.exp(logs(*rows)).mean(-1), shape, *shape
    )


def log_likelihood(posterior: ClassPosterior, X: TableLike, y: VectorLike) -> np.ndarray:
    """The log probability of each row's class."""
    number = class_numbers(read_outcome(table := Table(X), y), posterior.classes)
    (design, position), surface = posterior.locate(table), posterior.surface
    logs = posterior.log_chances(position)

    def of_rows(coefficients: Coefficients, rows: slice) -> np.ndarray:
        return logs(coefficients, rows)[np.arange(len(coefficients)), number[rows]]

    width = len(posterior.classes)
    return posterior.by_chain(surface.collect(design, of_rows, (surface.n_draws,), width))


def chances_and_classes(
    posterior: ClassPosterior, X: TableLike, y: VectorLike, sample_weight: VectorLike | None
) -> Pairs:
    """For the calibration of the chosen class."""
    number = class_numbers(read_outcome(table := Table(X), y), posterior.classes)
    design, position = posterior.locate(table)
    draws = posterior.means_at(position)
    chance = posterior.surface.collect(design, lambda *rows: draws(*rows).mean(-1), ())
    observed = number == posterior.chosen
    return Pairs.of(
        posterior, table, chance, observed, sample_weight, posterior.quantity, Support.CHANCE
    )


def plot_fit(
    posterior: ClassPosterior,
    X: TableLike,
    y: VectorLike,
    sample_weight: VectorLike | None,
    ax: Axes | None,
    style: Style,
) -> Any:
    """The share of the chosen class, or of each."""
    number = class_numbers(read_outcome(table := Table(X), y), posterior.classes)
    located = posterior.locate(table)

    def simulator(chosen: np.ndarray) -> Any:
        logs = posterior.log_chances(located[1][chosen])

        def simulate(coefficients: Coefficients, rows: slice, rng: np.random.Generator) -> Any:
            below = np.exp(logs(coefficients, rows)).cumsum(1)[:, :-1]
            return (below < rng.random(below[:, :1].shape)).sum(1)

        return simulate

    def share(wanted: int, numbers: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.average(numbers == wanted, 0, weights)

    shown = range(len(posterior.classes)) if posterior.chosen is None else [posterior.chosen]
    shares: Any = {f"share of {posterior.classes[k]}": functools.partial(share, k) for k in shown}
    weight = read_weights(table, sample_weight)
    return by_bins(posterior, located, number, weight, simulator, shares, ax, style)

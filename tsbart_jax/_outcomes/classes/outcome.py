"""Two classes, or a chain of binary models for more."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import check_choice, some, warn
from tsbart_jax._data import hosts
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.rows import Data
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table, read_outcome
from tsbart_jax._data.target import Target
from tsbart_jax._misfits import checks
from tsbart_jax._misfits.dispersion import overdispersed_trials
from tsbart_jax._outcomes.classes.posterior import ClassPosterior
from tsbart_jax._outcomes.classes.reading import (
    check_sizes,
    class_numbers,
    learn_classes,
    sorted_order,
)
from tsbart_jax._outcomes.probit.arranging import (
    SAMPLED_BY,
    SAMPLERS,
    ProbitSettings,
    arrange_probit,
    choose_sampler,
)
from tsbart_jax._outcomes.probit.event_totals import Probit
from tsbart_jax._outcomes.probit.likelihood import Trials
from tsbart_jax._outcomes.standard import Standard
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.outcome import Outcome, Reading
from tsbart_jax._planning.settings import TargetedSettings
from tsbart_jax._planning.targeted import blank_columns, read_rows
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.posterior import Sampled
from tsbart_jax._running.job import Problem
from tsbart_jax._stored import stored


@dataclass(eq=False, repr=False)
class ClassSettings(TargetedSettings, ProbitSettings):
    """With the order of the classes in results."""

    _: KW_ONLY
    sort_classes: bool | None = None


@stored("binary outcome", "name classes chain")
@dataclass(frozen=True)
class Classes(Standard[ClassSettings]):
    """Problem k is the chance of the class `chain[k]`, among the rows of no earlier one.

    For ordered classes that is the continuation-ratio model. Others are taken from the largest to
    the smallest, so that their names do not matter.
    """

    estimator, settings_class = "TSBARTClassifier", ClassSettings
    name: Any
    classes: np.ndarray
    chain: list[int] = field(default_factory=lambda: [1, 0])  # places among the classes

    @classmethod
    def check_settings(cls, settings: ClassSettings) -> None:
        """Also the sampler, and the order of the classes."""
        super().check_settings(settings)
        check_choice("sampler", settings.sampler, SAMPLERS)
        check_choice("sort_classes", settings.sort_classes, [None, True, False])

    @classmethod
    def read(cls, settings: ClassSettings, data: Data) -> Reading:
        """Count the classes in each cell."""
        column = read_outcome(data.table, data.y).take(data.kept)
        classes = learn_classes(data.y, column)
        number, n_classes = class_numbers(column, classes), len(classes)
        sizes = hosts.total(np.bincount(number, data.weight[data.kept], n_classes))
        outcome = cls(column.name, classes)
        if n_classes > 2:
            if settings.monotone:
                raise ValueError("monotone is for two classes. Leave it out, or merge classes.")
            check_sizes(column.name, classes, sizes)
            first_row = hosts.gather([np.argmax(number == k) for k in range(n_classes)])[0]
            chain = np.arange(n_classes) if column.ranked else np.lexsort((first_row, -sizes))
            outcome = replace(outcome, chain=chain.tolist())
        place = np.argsort(outcome.chain)[number]
        rows = read_rows(
            settings, data, 1.0 * (place if column.ranked and n_classes > 2 else place == 0)
        )
        # Rows that have left keep their cells, so that all the problems share a compiled program.
        tallies = [
            replace(rows, weight=rows.weight * (place >= k)).tallies(1.0 * (place == k))
            for k in range(n_classes - 1)
        ]
        sampler = choose_sampler(settings, rows, tallies)
        problems = [
            arrange_probit(settings, rows, each, SAMPLED_BY[sampler], _trials) for each in tallies
        ]
        tally = ", ".join(f"{n:,.10g} of {label}" for label, n in zip(classes, sizes, strict=True))
        facts = {"response": f"{column.name}: {tally}"}
        if n_classes > 2:
            facts["classes"] = "ordered" if column.ranked else "not ordered"
        outcome = outcome._listed(settings.sort_classes)
        return Reading(rows, outcome, problems, sampler, Findings(facts))

    def _listed(self, sort: bool | None) -> "Classes":
        """The same model, with its classes sorted if that was asked for."""
        order = sorted_order(list(self.classes))
        if sort:
            chain = np.argsort(order)[self.chain].tolist()
            return replace(self, classes=self.classes[order], chain=chain)
        if sort is None and order != sorted(order):
            warn(
                f"The classes of {self.name!r} are ordered, so classes_ and the columns of "
                f"predict_proba go {some(self.classes)}. scikit-learn's scorers and "
                "cross_val_predict assume that they are sorted, and would read the wrong columns. "
                "Set sort_classes=True to sort them, which leaves the model as it is, or "
                "sort_classes=False to keep this order."
            )
        return self

    @classmethod
    def blank(cls, settings: ClassSettings, table: Table) -> tuple[Schema, Target, Outcome]:
        """The classes are 0 and 1."""
        return *blank_columns(settings, table), cls("y", np.arange(2))

    @property
    def link(self) -> Link:
        """The probit."""
        return Probit()

    def posterior(self, sampled: Sampled) -> ClassPosterior:
        """Of two classes, it is about the second."""
        further = self.name, self.classes, self.chain, sampled.surfaces
        posterior = ClassPosterior.of(sampled, self.link, f"P({self.name})", *further)
        return posterior.about(self.classes[1]) if len(self.classes) == 2 else posterior

    def misfits(self, fit: Fitted) -> list[str]:
        """Events that vary too much, and a mean curve that misses them."""
        found = overdispersed_trials(fit, self.name) or checks.of_counts(fit)
        return super().misfits(fit) + found

    def methods(self, fit: Fitted) -> str:
        """The link, and the order of any chain."""
        if len(self.classes) == 2:
            return f"The chance that {self.name} was {self.classes[1]} had a probit link."
        order = ", ".join(map(str, self.classes[self.chain]))
        return (
            f"The {len(self.classes)} classes of {self.name} had a sequence of probit models, each "
            f"for one class against those after it, in the order {order}."
        )

    def attributes(self, target: Target) -> dict[str, Any]:
        """The classes."""
        return {"classes_": self.classes}

    def check_parts(self, target: Target, problems: list[Problem]) -> None:
        """The chain lists every class once, and has a problem for each but the last."""
        once = sorted(self.chain) == list(range(len(set(map(repr, self.classes)))))
        agree = len(self.classes) == len(self.chain) == len(problems) + 1
        invariants.require(once and agree, "the classes do not fit their chains")


def _trials(units: dict[str, np.ndarray]) -> Trials:
    return Trials(units["cell"], units["y"] > 0, units["weight"])

"""A treatment of three arms or more, and each row's chance of each."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import refuse_rows, some
from tsbart_jax._components.treatment import propensity
from tsbart_jax._components.treatment.arguments import is_chance
from tsbart_jax._components.treatment.arms import read_propensity
from tsbart_jax._components.treatment.exposure import ARM, Categories, Level, Multipliers, find_arm
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column
from tsbart_jax._data.features import Feature, Weights, learn_feature
from tsbart_jax._data.matching import Match
from tsbart_jax._data.roles import Codes, Derived, Design
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import NUMBER
from tsbart_jax._planning.component import Training
from tsbart_jax._stored import stored

MOST_ARMS = 12  # each has a forest
ROUNDING = 0.03  # by which given propensities may fail to sum to 1


@stored("many arms", "position labels control order shares given tables features")
@dataclass(frozen=True)
class ManyArms(Categories):
    """The arms are numbered from the largest, so that no name and no control changes a draw.

    An arm's chance is in the column `given` for it, or comes from `tables`, or is its share.
    """

    follows_covariates = True
    position: int
    labels: list[str]
    control: int
    order: list[int]  # in which results list the arms
    shares: Float[np.ndarray, " arm"]
    given: list[int | None]
    tables: propensity.Tables | None = None
    features: list[Feature | None] | None = None  # the bins of each chance that varies

    @staticmethod
    def learn(
        position: int, column: Column, labels: list[str], control: Any, weight: Weights
    ) -> "ManyArms":
        """Without propensities, from a column that has these labels. Results list them so."""
        arm = column.positions_in(labels)
        mass = hosts.total(np.bincount(arm, weight, len(labels)))
        first_row = hosts.gather([np.argmax(arm == k) for k in range(len(labels))])[0]
        by_size = np.lexsort((first_row, -mass))
        order, labels = np.argsort(by_size).tolist(), [labels[k] for k in by_size]
        number = find_arm(control, "control", labels, column)
        return ManyArms(
            position, labels, number, order, mass[by_size] / mass.sum(), [None] * len(labels)
        )

    def with_propensities(self, setting: Any, schema: Schema, training: Training) -> "ManyArms":
        """With those that `Treatment` gives, or else with those of a multinomial model."""
        (table, kept, weight, positions), column = training, training.labels("treatment")
        match, arms = schema.match(table), self
        codes = schema.encode(match, kept)
        if setting is None:
            hosts.require_one("An estimated propensity", "Give Treatment each arm's propensity.")
            features = list(schema.usable.values())
            tables = propensity.fit_propensity(features, codes, self.encode(column), weight)
            arms = replace(self, tables=tables)
        else:
            setting = setting if isinstance(setting, Mapping) else self._for_all(setting, column)
            keys = by_arm(setting, self.labels, column)
            arms = replace(self, given=[positions.get(use_of(key)) for key in keys])
            total = sum(
                setting[key] if source is None else read_propensity(match, source, kept).values
                for key, source in zip(keys, arms.given, strict=True)
            )
            check_total(np.broadcast_to(total, len(weight)), column)
        found = [
            learn_feature(arms._chance(arm, match, kept, codes), weight)
            if arms.tables or arms.given[arm] is not None
            else None
            for arm in range(len(self.labels))
        ]
        return replace(arms, features=[each if each and each.usable else None for each in found])

    def _for_all(self, setting: Any, column: Column) -> dict[str, float]:
        if not is_chance(setting):
            raise ValueError(
                f"The treatment {column.name!r} has {len(self.labels)} arms, so one column cannot "
                "hold its propensities. Give a dict from each arm to its column or its chance."
            )
        return dict.fromkeys(self.labels, setting)

    @property
    def listed(self) -> list[int]:
        """As the column's type orders them, or else sorted."""
        return self.order

    @property
    def reference(self) -> Level:
        """The control."""
        return self.level(self.control)

    @property
    def sources(self) -> list[int]:
        """The columns of propensities."""
        return [source for source in self.given if source is not None]

    @property
    def derived(self) -> list[Derived]:
        """Each arm's chance, if that varies."""
        return [
            Derived(
                feature,
                self.given[arm],
                functools.partial(self._chance, arm),
                functools.partial(self._estimate, arm),
            )
            for arm, feature in enumerate(self.features or ())
            if feature
        ]

    def _chance(self, arm: int, match: Match, rows: np.ndarray | slice, codes: Codes) -> Column:
        if (source := self.given[arm]) is None:
            return self._estimate(arm, codes, codes)
        return read_propensity(match, source, rows)

    def _estimate(self, arm: int, codes: Codes, before: Codes) -> Column:
        assert self.tables is not None
        logits = propensity.logits(self.tables, codes, propensity.fold_of(before))
        return Column(f"propensity {arm + 1}", NUMBER, special.softmax(logits, 1)[:, arm])

    def chances(self, codes: np.ndarray) -> Float[np.ndarray, "arm *row"]:
        """From their bins, which are the last rows of the codes. None is quite 0 or 1."""
        varying = iter(codes[len(codes) - len(self.derived) :])
        chances = np.array(
            [
                np.r_[share, feature.centres].take(next(varying), mode="clip")
                if feature
                else np.full(codes.shape[1:], share)
                for share, feature in zip(
                    self.shares, self.features or [None] * len(self.shares), strict=True
                )
            ]
        ).clip(1e-6)
        return (chances / chances.sum(0)).clip(1e-3, 1 - 1e-3)

    def multipliers(self, design: Design) -> Multipliers:
        """Each arm's indicator less its chance."""
        indicators = [design.marks[ARM] == arm for arm in range(len(self.labels))]
        return np.array(indicators) - self.chances(design.codes)

    def without_data(self) -> "ManyArms":
        """Predictions need the centres of the propensities' bins."""
        return self

    def check_stored(self) -> None:
        """Every list has one item for each arm, and chances are chances."""
        n_arms = len(set(self.labels))
        lists = self.labels, self.shares, self.given, self.features or self.labels
        whole = {*map(len, lists)} == {n_arms} and sorted(self.order) == list(range(n_arms))
        invariants.require(whole and 0 <= self.control < n_arms, "the arms do not fit together")
        invariants.positive(shares=self.shares)
        for table in self.tables or ():
            invariants.finite(propensity=table)

    def check_covariates(self, features: list[Feature]) -> None:
        """Estimated propensities have a term for each of their codes."""
        for table, feature in zip(
            self.tables or (), features, strict=bool(self.tables and features)
        ):
            shape = propensity.N_FOLDS, feature.n_codes + 1, len(self.labels)
            invariants.shaped(shape, propensity=table)


def use_of(arm: Any) -> str:
    """What the column of an arm's propensities is called in messages."""
    return f"propensity[{arm!r}]"


def by_arm(setting: Mapping[Any, Any], labels: list[str], column: Column) -> list[Any]:
    """The keys of a mapping of propensities, in the order of the labels."""
    keys = {find_arm(key, "propensity has the arm", labels, column): key for key in setting}
    if missing := [text for arm, text in enumerate(labels) if arm not in keys]:
        raise ValueError(
            f"The treatment {column.name!r} has the arm {some(missing)}, which propensity lacks. "
            "Give every arm its column or its chance."
        )
    return [keys[arm] for arm in range(len(labels))]


def check_total(total: np.ndarray, column: Column) -> None:
    """Each row's propensities must sum to 1."""
    refuse_rows(
        np.abs(total - 1) > ROUNDING,
        f"The propensities of the treatment {column.name!r} do not sum to 1",
        "They are each row's chances of the arms: correct them.",
    )

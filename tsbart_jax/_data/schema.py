"""The columns of X: their roles, and how the covariates become codes."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt

from tsbart_jax._checks import nearest, some, warn
from tsbart_jax._data.columns import Column
from tsbart_jax._data.features import Feature, Weights, learn_feature
from tsbart_jax._data.labels import spelling_key
from tsbart_jax._data.peers import Peers
from tsbart_jax._data.propensity import fit_propensity
from tsbart_jax._data.roles import Arms, Groups
from tsbart_jax._data.table import Table, locate
from tsbart_jax._model.prior import Prior
from tsbart_jax._model.rules import TreePrior
from tsbart_jax._model.treatment import Treatment, is_chance
from tsbart_jax._stored import stored

Codes = UInt[np.ndarray, "column row"]


class Design(NamedTuple):
    """Rows as the terms see them."""

    codes: Codes
    marks: dict[str, np.ndarray]  # whole numbers that terms need of a row, and no tree splits on

    @property
    def n_rows(self) -> int:
        """How many."""
        return self.codes.shape[1]

    def take(self, rows: np.ndarray | slice) -> "Design":
        """Some of the rows."""
        return Design(self.codes[:, rows], {name: own[rows] for name, own in self.marks.items()})


@stored("columns", "names named covariates groups arms")
@dataclass(frozen=True)
class Schema:
    """`features` follow the columns of X, with None at those that have another role."""

    names: list[Any]
    named: bool
    features: list[Feature | None]
    groups: Groups | None = None
    arms: Arms | None = None

    @property
    def target(self) -> int | None:
        """The position of the target's column, if it is one."""
        roles = (
            self.groups and self.groups.position,
            *((self.arms.position, self.arms.source) if self.arms else ()),
        )
        return next(
            (i for i, own in enumerate(self.features) if own is None and i not in roles), None
        )

    @property
    def usable(self) -> dict[int, Feature]:
        """The columns that trees can split on, by position. Their order is that of the codes."""
        return {i: f for i, f in enumerate(self.features) if f is not None and f.usable}

    def tree_prior(self, prior: Prior, max_depth: int, with_propensity: bool = True) -> TreePrior:
        """With no usable column there is one idle row of codes, so that no array is empty."""
        features = list(self.usable.values())
        if with_propensity and self.arms and self.arms.feature:
            features.append(self.arms.feature)
        return TreePrior(
            n_codes=np.array([f.n_codes for f in features] or [1], np.int32),
            has_missing=np.array([f.n_missing > 0 for f in features] or [False]),
            categorical=np.array([f.categorical for f in features] or [False]),
            n_usable=np.int32(len(features)),
            base=np.float32(prior.base),
            power=np.float32(prior.power),
            max_depth=np.int32(max_depth),
        )

    def column(
        self, table: Table, position: int, target_optional: bool = False, labels: bool = False
    ) -> Column:
        """A training column in a new table: by name if both have names, else by position."""
        name = self.names[position]
        if self.named and table.named:
            if name not in table.names:
                others = [other for other in table.names if other not in self.names]
                raise ValueError(
                    f"X lacks the column {name!r}, which the model was fitted with. Add or rename "
                    f"it. {nearest(name, others or table.names)}"
                )
            return table.column(table.names.index(name), labels=labels)
        absent = self._absent(table, target_optional)
        if len(table.names) + len(absent) != len(self.names):
            raise ValueError(
                f"X has {len(table.names)} features, but tsBART is expecting {len(self.names)} "
                f"features as input. Pass the columns {some(self.names, 12)}, in that order."
            )
        return table.column(position - sum(own < position for own in absent), name, labels)

    def _absent(self, table: Table, target_optional: bool) -> list[int]:
        """The optional columns that a table lacks. An array lacks the target before the groups."""
        optional = [
            self.target if target_optional else None,
            self.groups.position if self.groups else None,
        ]
        present = [own for own in optional if own is not None]
        if self.named and table.named:
            return [own for own in present if self.names[own] not in table.names]
        return present[: max(len(self.names) - len(table.names), 0)]

    def training_position(self, table: Table, position: int) -> int:
        """Of a column of an array, which may lack the target."""
        absent = self._absent(table, target_optional=True)
        present = [i for i in range(len(self.names)) if i not in absent]
        return position if table.named else present[position]

    def _check_absent(self, table: Table, target_optional: bool, any_arm: bool) -> None:
        """Warn if the columns that are taken to be missing may not be the ones that are."""
        absent = self._absent(table, target_optional)
        if self.named and table.named:
            if self.groups and self.groups.position in absent:
                _check_misspelt(self.names[self.groups.position], table, self.names)
            return
        if len(table.names) + len(absent) != len(self.names):
            return
        unread = {
            self.target if target_optional else None,
            self.arms.position if self.arms and any_arm else None,
        }
        optional = (unread | {self.groups.position if self.groups else None}) - {None}

        def reading(lacking: Any) -> list[int | None]:
            return [None if i in unread else i for i in range(len(self.names)) if i not in lacking]

        def roles(lacking: Any) -> str:
            return " and ".join(f"the {self._role(i)} (column {self.names[i]!r})" for i in lacking)

        rivals = itertools.combinations(sorted(optional), len(absent))  # type: ignore[type-var]
        if others := [roles(rival) for rival in rivals if reading(rival) != reading(absent)]:
            warn(
                f"X has {len(table.names)} of the {len(self.names)} training columns, and no names "
                f"to say which. It is read as lacking {roles(absent)}. If it lacks "
                f"{', or '.join(others)} instead, its columns are misread. Pass all the columns"
                + ", with NaN as the group for the average over groups" * bool(self.groups)
                + ", or fit and predict with a data frame."
            )

    def _role(self, position: int) -> str:
        if position == self.target:
            return "target"
        return "groups" if self.groups and position == self.groups.position else "treatment"

    def design(
        self,
        table: Table,
        rows: np.ndarray | slice = slice(None),
        target_optional: bool = False,
        any_arm: bool = False,
    ) -> Design:
        """All that the terms need of a table but the target. `any_arm` puts all in arm 1."""

        def read(position: int, labels: bool = True) -> Column:
            return self.column(table, position, target_optional, labels).take(rows)

        self._check_absent(table, target_optional, any_arm)
        codes, marks = self.encode(table, rows, target_optional), {}
        if groups := self.groups:
            absent = groups.position in self._absent(table, target_optional)
            marks["group"] = (
                np.zeros(codes.shape[1], np.uint8)
                if absent
                else groups.encode(read(groups.position))
            )
        if arms := self.arms:
            marks["arm"] = (
                np.ones(codes.shape[1], np.uint8) if any_arm else arms.encode(read(arms.position))
            )
            if arms.feature:
                chance = arms.chance(
                    None if arms.source is None else read(arms.source, False), codes
                )
                codes = np.concatenate(
                    [codes[: len(self.usable)], arms.feature.encode(chance)[0][None]]
                )
        return Design(codes, marks)

    def encode(
        self, table: Table, rows: np.ndarray | slice = slice(None), target_optional: bool = False
    ) -> Codes:
        """The codes of the usable columns, with one warning for all that training never saw."""
        codes, notes = [], []
        for position, feature in enumerate(self.features):
            if feature is not None:
                column = self.column(table, position, target_optional)
                if feature.usable:
                    column_codes, note = feature.encode(column.take(rows))
                    codes.append(column_codes)
                    notes += [note] if note else []
        if notes:
            warn(
                f"Values never seen in training: {'; '.join(notes)}. At each rule, a new level "
                "goes with the other levels, and a missing number with most of the training rows."
            )
        return np.stack(codes) if codes else np.ones((1, table.n_rows), np.uint8)[:, rows]


def _check_misspelt(name: Any, table: Table, known: list[Any]) -> None:
    key = spelling_key(str(name))
    if alike := [new for new in table.names if new not in known and spelling_key(str(new)) == key]:
        warn(
            f"X lacks the groups column {name!r}, but has {alike[0]!r}. The predictions are for "
            "the average over groups. For each group's own, rename the column."
        )


def learn_schema(
    table: Table,
    target: int | None,
    rows: np.ndarray | slice,
    weight: Weights,
    peers: Peers,
    groups: Any = None,
    treatment: Treatment | None = None,
) -> Schema:
    """From the rows that have weight."""
    if any(
        names != list(map(str, table.names)) for names in peers.gather(list(map(str, table.names)))
    ):
        raise ValueError("The hosts' tables have different columns. Pass the same, in one order.")
    named = {"groups": groups, "treatment": treatment and treatment.column}
    named["propensity"] = (
        None if treatment is None or is_chance(treatment.propensity) else treatment.propensity
    )
    roles = {} if target is None else {"target": target}
    for role, wanted in named.items():
        if wanted is not None:
            position = locate(table.names, wanted, role)
            if clash := [other for other, own in roles.items() if own == position]:
                raise ValueError(
                    f"Column {table.names[position]!r} is both {clash[0]} and {role}. Give each "
                    "its own."
                )
            roles[role] = position
    features = [
        None if i in roles.values() else learn_feature(table.column(i).take(rows), weight, peers)
        for i in range(len(table.names))
    ]
    schema = Schema(table.names, table.named, features)
    if groups is not None:
        column = table.column(roles["groups"], labels=True).take(rows)
        schema = replace(schema, groups=Groups.learn(roles["groups"], column, peers))
    if treatment is None:
        return schema
    column = table.column(roles["treatment"], labels=True).take(rows)
    arms = replace(
        Arms.learn(roles["treatment"], column, treatment.treated, weight, peers),
        source=roles.get("propensity"),
    )
    if is_chance(treatment.propensity):
        return replace(schema, arms=arms)
    codes = schema.encode(table, rows)
    if arms.source is None:
        if peers.n_hosts > 1:
            raise ValueError(
                "A propensity cannot be estimated across hosts. Give Treatment a column or a "
                "number."
            )
        tables = fit_propensity(list(schema.usable.values()), codes, arms.encode(column), weight)
        arms = replace(arms, tables=tables)
    chance = arms.chance(
        None if arms.source is None else table.column(arms.source).take(rows), codes
    )
    feature = learn_feature(chance, weight, peers)
    return replace(schema, arms=replace(arms, feature=feature if feature.usable else None))

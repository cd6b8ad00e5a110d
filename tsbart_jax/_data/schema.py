"""The columns of X: their roles, and how the covariates become codes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import warn
from tsbart_jax._data import hosts
from tsbart_jax._data.arms import Arms
from tsbart_jax._data.features import Feature, Weights, learn_feature, warn_of_far_values
from tsbart_jax._data.groups import Groups
from tsbart_jax._data.matching import Match
from tsbart_jax._data.propensity import N_FOLDS, fit_propensity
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
        return Design(self.codes[:, rows], {name: mark[rows] for name, mark in self.marks.items()})


@stored("columns", "names named covariates groups arms more_groups exposure", covariates="features")
@dataclass(frozen=True)
class Schema:
    """`features` follow the columns of X, with None at those that have another role."""

    names: list[Any]
    named: bool
    features: list[Feature | None]
    groups: Groups | None = None
    arms: Arms | None = None
    more_groups: tuple[Groups, ...] = ()
    exposure: int | None = None  # the position of that column

    @property
    def groupings(self) -> dict[str, Groups]:
        """Each column of groups, by the name of its mark and its term."""
        more = {f"group_{i}": groups for i, groups in enumerate(self.more_groups, 2)}
        return {"group": self.groups} | more if self.groups else {}

    @property
    def target(self) -> int | None:
        """The position of the target's column, if it is one."""
        taken: list[int | None] = [groups.position for groups in self.groupings.values()]
        taken += [self.exposure]
        taken += [self.arms.position, self.arms.source] if self.arms else []
        return next((i for i, f in enumerate(self.features) if f is None and i not in taken), None)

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

    def match(self, table: Table, target_optional: bool = False) -> Match:
        """Our columns in a new table."""
        optional = {self.target: "target"} if target_optional and self.target is not None else {}
        optional |= {groups.position: "groups" for groups in self.groupings.values()}
        optional |= {} if self.exposure is None else {self.exposure: "exposure"}
        return Match(table, self.names, self.named and table.named, optional)

    def design(
        self,
        table: Table,
        rows: np.ndarray | slice = slice(None),
        target_optional: bool = False,
        any_arm: bool = False,
    ) -> Design:
        """All that the terms need of a table but the target. `any_arm` puts all in arm 1."""
        match, arms = self.match(table, target_optional), self.arms
        unread = {i: role for i, role in match.optional.items() if i == self.target}
        if self.exposure is not None and (target_optional or any_arm):  # curves are of the rate
            unread[self.exposure] = "exposure"
        match.check(unread | ({arms.position: "treatment"} if arms and any_arm else {}))
        codes, marks = self.encode(match, rows), {}
        for mark, groups in self.groupings.items():
            marks[mark] = np.zeros(codes.shape[1], np.uint8)
            if groups.position not in match.absent:
                marks[mark] = groups.encode(match.column(groups.position, True).take(rows))
        if arms:
            marks["arm"] = np.ones(codes.shape[1], np.uint8)
            if not any_arm:
                marks["arm"] = arms.encode(match.column(arms.position, True).take(rows))
            if arms.feature:
                binned = arms.feature.encode(arms.chance(match, rows, codes))[0]
                codes = np.concatenate([codes[: len(self.usable)], binned[None]])
        return Design(codes, marks)

    def encode(self, match: Match, rows: np.ndarray | slice = slice(None)) -> Codes:
        """The codes of the usable columns, with one warning for all that training never saw."""
        codes, notes, far = [], [], []
        for position, feature in enumerate(self.features):
            if feature is not None:
                column = match.column(position)
                if feature.usable:
                    column_codes, note = feature.encode(column := column.take(rows))
                    far.append(feature.far_values(column))
                    codes.append(column_codes)
                    notes += [note] if note else []
        warn_of_far_values(far)
        if notes:
            warn(
                f"Values never seen in training: {'; '.join(notes)}. At each rule, a new level "
                "goes with the other levels, and a missing number with most of the training rows."
            )
        return np.stack(codes) if codes else np.ones((1, match.table.n_rows), np.uint8)[:, rows]

    def check_stored(self) -> None:
        """Each column has one role."""
        roles: list[int | None] = [groups.position for groups in self.groupings.values()]
        roles += [self.exposure, *([self.arms.position, self.arms.source] if self.arms else [])]
        taken = [position for position in roles if position is not None]
        free = {i for i, feature in enumerate(self.features) if feature is None}
        agree = len(self.names) == len(self.features) and len(set(taken) & free) == len(taken)
        invariants.require(agree, "the columns do not fit their roles")
        if self.arms and self.arms.tables and self.usable:
            for table, feature in zip(self.arms.tables, self.usable.values(), strict=True):
                invariants.shaped((N_FOLDS, feature.n_codes + 1), propensity=table)


def learn_schema(
    table: Table,
    target: int | None,
    rows: np.ndarray | slice,
    weight: Weights,
    groups: Any = None,
    treatment: Treatment | None = None,
    exposure: Any = None,
) -> Schema:
    """From the rows that have weight."""
    names = list(map(str, table.names))
    if any(theirs != names for theirs in hosts.gather(names)):
        raise ValueError("The hosts' tables have different columns. Pass the same, in one order.")
    roles = _locate_roles(table, target, groups, treatment, exposure)
    features = [
        None if i in roles.values() else learn_feature(table.column(i).take(rows), weight)
        for i in range(len(names))
    ]
    schema = Schema(table.names, table.named, features, exposure=roles.get("exposure"))
    if positions := [i for role, i in roles.items() if role.startswith("groups")]:
        first, *more = (Groups.learn(i, table.column(i, labels=True).take(rows)) for i in positions)
        schema = replace(schema, groups=first, more_groups=tuple(more))
    if treatment is None:
        return schema
    column = table.column(roles["treatment"], labels=True).take(rows)
    arms = Arms.learn(roles["treatment"], column, treatment.treated, weight)
    if is_chance(treatment.propensity):
        return replace(schema, arms=arms)
    match, arms = schema.match(table), replace(arms, source=roles.get("propensity"))
    codes = schema.encode(match, rows)
    if arms.source is None:
        hosts.require_one("An estimated propensity", "Give Treatment a column or a number.")
        tables = fit_propensity(list(schema.usable.values()), codes, arms.encode(column), weight)
        arms = replace(arms, tables=tables)
    feature = learn_feature(arms.chance(match, rows, codes), weight)
    return replace(schema, arms=replace(arms, feature=feature if feature.usable else None))


def _locate_roles(
    table: Table, target: int | None, groups: Any, treatment: Treatment | None, exposure: Any
) -> dict[str, int]:
    several = np.ndim(groups) == 1 and not (isinstance(groups, tuple) and groups in table.names)
    if several and len(groups) > len(table.names):
        raise ValueError("groups must name columns of X. Add these labels to X, and name that.")
    wanted = (
        {f"groups[{i}]": name for i, name in enumerate(groups)} if several else {"groups": groups}
    )
    wanted |= {"treatment": treatment and treatment.column, "exposure": exposure}
    if treatment and not is_chance(treatment.propensity):
        wanted["propensity"] = treatment.propensity
    roles = {} if target is None else {"target": target}
    for role, name in wanted.items():
        if name is not None:
            position = locate(table.names, name, role)
            if clash := [other for other in roles if roles[other] == position]:
                raise ValueError(
                    f"Column {table.names[position]!r} is both {clash[0]} and {role}. Give each "
                    "its own."
                )
            roles[role] = position
    return roles

"""The columns of X: their roles, and how the covariates become codes."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import warn
from tsbart_jax._data.features import Feature, warn_of_far_values
from tsbart_jax._data.matching import Match
from tsbart_jax._data.roles import Codes, Derived, Design, Role
from tsbart_jax._data.table import Table
from tsbart_jax._model.prior import Prior
from tsbart_jax._model.rules import TreePrior
from tsbart_jax._stored import stored


@stored("columns", "names named covariates roles", covariates="features")
@dataclass(frozen=True)
class Schema:
    """`features` follow the columns of X, with None at those that have another role."""

    names: list[Any]
    named: bool
    features: list[Feature | None]
    roles: dict[str, Role] = field(default_factory=dict)  # by the names of their marks

    @property
    def clusters(self) -> list[str]:
        """The marks that say which rows go together."""
        return [mark for mark, role in self.roles.items() if role.clusters]

    @property
    def derived(self) -> list[Derived]:
        """The columns that roles add for trees to split on. Their codes follow the covariates'."""
        return [column for role in self.roles.values() for column in role.derived]

    @property
    def target(self) -> int | None:
        """The position of the target's column, if it is one."""
        taken = self._taken
        return next((i for i, f in enumerate(self.features) if f is None and i not in taken), None)

    @property
    def _taken(self) -> list[int]:
        return [i for role in self.roles.values() for i in (role.position, *role.sources)]

    @property
    def usable(self) -> dict[int, Feature]:
        """The columns that trees can split on, by position. Their order is that of the codes."""
        return {i: f for i, f in enumerate(self.features) if f is not None and f.usable}

    @property
    def coded(self) -> list[Feature]:
        """Those and then the derived columns: one for each row of the codes."""
        return [*self.usable.values(), *(column.feature for column in self.derived)]

    def tree_prior(self, prior: Prior, max_depth: int, derived: bool = True) -> TreePrior:
        """With no usable column there is one idle row of codes, so that no array is empty."""
        features = self.coded if derived else list(self.usable.values())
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
        optional |= {role.position: role.title for role in self.roles.values() if role.optional}
        return Match(table, self.names, self.named and table.named, optional)

    def design(
        self,
        table: Table,
        rows: np.ndarray | slice = slice(None),
        target_optional: bool = False,
        assumed: Collection[str] = (),
    ) -> Design:
        """All that the terms need of a table but the target. `assumed` marks are the default."""
        match, for_curves = self.match(table, target_optional), target_optional or bool(assumed)
        unread = {i: title for i, title in match.optional.items() if i == self.target}
        for mark, role in self.roles.items():
            if mark in assumed or (for_curves and not role.in_curves):
                unread[role.position] = role.title
        match.check(unread)
        codes, marks = self.encode(match, rows), {}
        for mark, role in self.roles.items():
            if role.in_curves and (mark in assumed or role.position in match.absent):
                marks[mark] = np.full(codes.shape[1], role.default, np.uint8)
            elif role.in_curves:
                marks[mark] = role.encode(match.column(role.position, role.as_labels).take(rows))
        derived = [each.feature.encode(each.values(match, rows, codes))[0] for each in self.derived]
        return Design(
            np.concatenate([codes[: len(self.usable)], derived]) if derived else codes, marks
        )

    def changed(self, design: Design, row: int, codes: np.ndarray) -> Design:
        """With new values in this row of the codes. Columns that follow from it are worked out."""
        new, covariates = design.codes.copy(), slice(len(self.usable))
        new[row] = codes
        for place, column in enumerate(self.derived, len(self.usable)):
            if column.source is None:
                values = column.again(new[covariates], design.codes[covariates])
                new[place] = column.feature.encode(values)[0]
        return Design(new, design.marks)

    def check_stored(self) -> None:
        """Each column has one role."""
        free = {i for i, feature in enumerate(self.features) if feature is None}
        apart = len(set(self._taken) & free) == len(self._taken)
        agree = apart and len(self.names) == len(self.features)
        invariants.require(agree, "the columns do not fit their roles")
        for role in self.roles.values():
            role.check_covariates(list(self.usable.values()))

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

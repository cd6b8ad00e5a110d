"""A treatment of two arms, and each row's chance of one of them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import refuse_rows, some
from tsbart_jax._components.treatment import propensity
from tsbart_jax._components.treatment.arguments import Treatment
from tsbart_jax._components.treatment.exposure import ARM, Categories, Level, Multipliers, find_arm
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column, Units
from tsbart_jax._data.features import Feature, Weights
from tsbart_jax._data.labels import match
from tsbart_jax._data.matching import Match
from tsbart_jax._data.roles import Derived, Design
from tsbart_jax._stored import stored


@stored("arms", "position labels treated share source tables feature")
@dataclass(frozen=True)
class Arms(Categories):
    """Arm 1 is the larger, whichever is `treated`, so that relabelling changes no draw.

    The chance of arm 1 is in the column `source`, or comes from `tables`, or is the same for all.
    """

    default = 1
    position: int
    labels: list[str]
    treated: int
    share: float  # of arm 1
    source: int | None = None
    tables: propensity.Tables | None = None
    feature: Feature | None = None  # the bins of that chance

    @staticmethod
    def learn(
        position: int, column: Column, labels: list[str], treatment: Treatment, weight: Weights
    ) -> "Arms":
        """Without a propensity, from a column that has these two labels."""
        number = _treated(column, labels, treatment)
        arm = column.positions_in(labels)
        mass = hosts.total(np.bincount(arm, weight, 2))
        larger = int(hosts.gather(arm[0])[0] if mass[0] == mass[1] else mass.argmax())
        return Arms(
            position,
            [labels[1 - larger], labels[larger]],
            int(number == larger),
            float(mass[larger] / mass.sum()),
        )

    @property
    def listed(self) -> list[int]:
        """The control first."""
        return [1 - self.treated, self.treated]

    @property
    def reference(self) -> Level:
        """The arm that is not treated."""
        return self.level(1 - self.treated)

    def multipliers(self, design: Design) -> Multipliers:
        """The arm less its propensity."""
        return (design.marks[ARM] - expected_arm(self.expected, design.codes))[None]

    @property
    def sources(self) -> list[int]:
        """Any column of propensities."""
        return [] if self.source is None else [self.source]

    @property
    def derived(self) -> list[Derived]:
        """The chance of arm 1, if that varies."""
        if self.feature is None:
            return []
        return [Derived(self.feature, self.source, self.derive, self.derive_again)]

    @property
    def expected(self) -> Float[np.ndarray, " code"]:
        """The chance of arm 1 by the last row of the codes, short of 0 and 1; or one for all."""
        if self.feature is None:
            return np.array([self.share])
        return np.r_[self.share, self.feature.centres].clip(1e-3, 1 - 1e-3)

    def derive(self, match: Match, rows: np.ndarray | slice, codes: np.ndarray) -> Column:
        """The chance of arm 1, from the `source` column or else from the covariates' codes."""
        if self.source is None:
            return self.derive_again(codes, codes)
        column = read_propensity(match, self.source, rows)
        values = column.values if self.treated else 1 - column.values
        return Column(column.name, column.units, values.round(12))

    def derive_again(self, codes: np.ndarray, before: np.ndarray) -> Column:
        """The chance of arm 1, under the models that did not see the rows as they were."""
        assert self.tables is not None
        logits = propensity.logits(self.tables, codes, propensity.fold_of(before))
        return Column("propensity", Units("number"), 1 / (1 + np.exp(-logits.clip(-30, 30))))

    def check_stored(self) -> None:
        """There are two arms, and their chances are chances."""
        two = len(set(self.labels)) == len(self.labels) == 2
        invariants.require(two and self.treated in (0, 1), "the treatment does not have two arms")
        invariants.require(0 < self.share <= 1, "an arm's share is not between 0 and 1")
        for table in self.tables or ():
            invariants.finite(propensity=table)
        if self.feature:
            chances = self.feature.centres
            invariants.require(((chances >= 0) & (chances <= 1)).all(), "a propensity is no chance")

    def check_covariates(self, features: list[Feature]) -> None:
        """An estimated propensity has a term for each of their codes."""
        for table, feature in (
            zip(self.tables, features, strict=True) if self.tables and features else ()
        ):
            invariants.shaped((propensity.N_FOLDS, feature.n_codes + 1), propensity=table)


def _treated(column: Column, labels: list[str], treatment: Treatment) -> int:
    """The place of the treated arm among the two labels."""
    treated, control = treatment.treated, treatment.control
    if treated is None and control is None:
        if sorted(match([0, 1], labels)) == [0, 1]:
            return match([1], labels)[0]
        raise ValueError(
            f"The treatment {column.name!r} has the values {some(labels)}, so say which is "
            f"treated: treatment=Treatment({column.name!r}, treated={labels[1]!r})."
        )
    named = set() if treated is None else {find_arm(treated, "treated", labels, column)}
    named |= set() if control is None else {1 - find_arm(control, "control", labels, column)}
    if len(named) > 1:
        raise ValueError(
            f"The treatment {column.name!r} has {control!r} both as treated and as control. Give "
            "just one of the two."
        )
    return named.pop()


def read_propensity(match: Match, source: int, rows: np.ndarray | slice) -> Column:
    """A column of chances."""
    column = match.column(source).take(rows)
    values = column.complete("The propensity", Units("number"))
    problem = f"The propensity {column.name!r} is outside 0 to 1"
    refuse_rows(
        (values < 0) | (values > 1), problem, "It is the chance of being treated: correct it."
    )
    return column


def expected_arm(expected: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`Arms.expected` for each row, or each cell."""
    return expected.take(codes[-1], mode="clip")

"""The column that says which arm of a treatment each row is in, and the chance of that."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import refuse_rows, some
from tsbart_jax._components.treatment import propensity
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column, Units
from tsbart_jax._data.features import Feature, Weights
from tsbart_jax._data.labels import label, match
from tsbart_jax._data.matching import Match
from tsbart_jax._data.roles import Role
from tsbart_jax._data.schema import Schema
from tsbart_jax._stored import stored

ARM = "arm"  # the name of the mark


@stored("arms", "position labels treated share source tables feature")
@dataclass(frozen=True)
class Arms(Role):
    """Arm 1 is the larger, whichever is `treated`, so that relabelling changes no draw.

    The chance of arm 1 is in the column `source`, or comes from `tables`, or is the same for all.
    """

    title, default = "treatment", 1
    position: int
    labels: list[str]
    treated: int
    share: float  # of arm 1
    source: int | None = None
    tables: propensity.Tables | None = None
    feature: Feature | None = None  # the bins of that chance

    @staticmethod
    def learn(position: int, column: Column, treated: Any, weight: Weights) -> "Arms":
        """Without a propensity, from a column read as labels."""
        what = f"The treatment {column.name!r}"
        refuse_rows(
            np.isnan(column.values), f"{what} is missing", "Fill these in, or remove the rows."
        )
        labels = hosts.union([label(column.levels[int(i)]) for i in np.unique(column.values)])
        if len(labels) != 2:
            found = "only one arm" if len(labels) < 2 else f"{len(labels):,} values"
            raise ValueError(
                f"{what} has {found}: {some(labels)}. An effect needs two arms: recode it, or keep "
                "two."
            )
        if treated is None and sorted(match([0, 1], labels)) != [0, 1]:
            raise ValueError(
                f"{what} has the values {some(labels)}, so say which is treated: "
                f"treatment=Treatment({column.name!r}, treated={labels[1]!r})."
            )
        if (number := match([1 if treated is None else treated], labels)[0]) < 0:
            raise ValueError(
                f"{what} has the values {some(labels)}, but treated={treated!r}. Use one of them."
            )
        arm = column.positions_in(labels)
        mass = hosts.total(np.bincount(arm, weight, 2))
        larger = int(hosts.gather(arm[0])[0] if mass[0] == mass[1] else mass.argmax())
        return Arms(
            position,
            [labels[1 - larger], labels[larger]],
            int(number == larger),
            float(mass[larger] / mass.sum()),
        )

    def encode(self, column: Column) -> np.ndarray:
        """Each row's arm."""
        arm = column.positions_in(self.labels)
        problem = f"The treatment {column.name!r} is missing, or not one of {some(self.labels)},"
        refuse_rows(arm < 0, problem, "Give each row one of the two arms.")
        return arm.astype(np.uint8)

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
        column = match.column(self.source).take(rows)
        values = column.complete("The propensity", Units("number"))
        problem = f"The propensity {column.name!r} is outside 0 to 1"
        refuse_rows(
            (values < 0) | (values > 1), problem, "It is the chance of being treated: correct it."
        )
        return Column(column.name, column.units, (values if self.treated else 1 - values).round(12))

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


def arms_of(schema: Schema) -> Arms | None:
    """The treatment's column, if there is one."""
    return cast(Arms | None, schema.roles.get(ARM))


def expected_arm(expected: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`Arms.expected` for each row, or each cell."""
    return expected.take(codes[-1], mode="clip")

"""The columns that no tree splits on: whose row it is, and which arm of a treatment."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from tsbart_jax._checks import refuse_rows, some, warn
from tsbart_jax._data import propensity
from tsbart_jax._data.columns import Column, Units
from tsbart_jax._data.features import Feature, Weights
from tsbart_jax._data.labels import is_number, label, match, spelling_key
from tsbart_jax._data.peers import Peers
from tsbart_jax._data.text import check_spellings
from tsbart_jax._stored import stored


@stored("groups", "position labels")
@dataclass(frozen=True)
class Groups:
    """Numbered from 1. A missing or new group is 0."""

    position: int
    labels: np.ndarray

    @staticmethod
    def learn(position: int, column: Column, peers: Peers) -> "Groups":
        """From a column read as labels."""
        if peers.n_hosts > 1:
            raise ValueError("groups does not work across hosts. Fit on one host's devices.")
        remedy = "Every training row needs a group: give these their own, or remove them."
        refuse_rows(
            np.isnan(column.values), f"The groups column {column.name!r} is missing", remedy
        )
        labels = np.unique(np.array(column.labels)[np.unique(column.values).astype(np.int64)])
        if len(labels) < 2:
            raise ValueError(
                f"The groups column {column.name!r} has only one group. Leave groups out."
            )
        if not all(map(is_number, column.levels)):
            check_spellings(f"The groups column {column.name!r}", labels.tolist())
        return Groups(position, labels)

    def encode(self, column: Column) -> np.ndarray:
        """Each row's number, with a warning for new groups that look like known ones."""
        known = self.labels.tolist()
        number = _lookup(column, known)
        new = np.unique(column.values[(number == 0) & ~np.isnan(column.values)]).astype(int)
        by_key = {spelling_key(text): text for text in known} if len(new) else {}
        texts = (label(column.levels[level]) for level in new)
        if pairs := [
            (text, by_key[key]) for text in texts if (key := spelling_key(text)) in by_key
        ]:
            warn(
                f"The groups column {column.name!r} has new groups that look like training ones "
                f"in another spelling: {some(pairs)}. They are taken as new, and get the average "
                "over groups. If they are the same, spell them as in training."
            )
        return number.astype(np.min_scalar_type(len(known)))


@stored("arms", "position labels treated share source tables feature")
@dataclass(frozen=True)
class Arms:
    """Arm 1 is the larger, whichever is `treated`, so that relabelling changes no draw.

    The chance of arm 1 is in the column `source`, or comes from `tables`, or is the same for all.
    """

    position: int
    labels: list[str]
    treated: int
    share: float  # of arm 1
    source: int | None = None
    tables: propensity.Tables | None = None
    feature: Feature | None = None  # the bins of that chance

    @staticmethod
    def learn(position: int, column: Column, treated: Any, weight: Weights, peers: Peers) -> "Arms":
        """Without a propensity, from a column read as labels."""
        what = f"The treatment {column.name!r}"
        refuse_rows(
            np.isnan(column.values), f"{what} is missing", "Fill these in, or remove the rows."
        )
        labels = peers.union([label(column.levels[int(i)]) for i in np.unique(column.values)])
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
        arm = _lookup(column, labels) - 1
        mass = peers.sum(np.bincount(arm, weight, 2))
        larger = int(peers.gather(arm[0])[0] if mass[0] == mass[1] else mass.argmax())
        return Arms(
            position,
            [labels[1 - larger], labels[larger]],
            int(number == larger),
            float(mass[larger] / mass.sum()),
        )

    def encode(self, column: Column) -> np.ndarray:
        """Each row's arm."""
        arm = _lookup(column, self.labels) - 1
        problem = f"The treatment {column.name!r} is missing, or not one of {some(self.labels)},"
        refuse_rows(arm < 0, problem, "Give each row one of the two arms.")
        return arm.astype(np.uint8)

    @property
    def expected(self) -> Float[np.ndarray, " code"]:
        """The chance of arm 1 by the last row of the codes, short of 0 and 1; or one for all."""
        if self.feature is None:
            return np.array([self.share])
        return np.r_[self.share, self.feature.centres].clip(1e-3, 1 - 1e-3)

    def chance(self, column: Column | None, codes: np.ndarray) -> Column:
        """Of arm 1, from the `source` column or else from the covariates' codes."""
        if column is None:
            assert self.tables is not None
            logits = propensity.logits(self.tables, codes, propensity.fold_of(codes))
            return Column("propensity", Units("number"), 1 / (1 + np.exp(-logits.clip(-30, 30))))
        values: Float[np.ndarray, " row"] = column.complete("The propensity", Units("number"))
        problem = f"The propensity {column.name!r} is outside 0 to 1"
        refuse_rows(
            (values < 0) | (values > 1), problem, "It is the chance of being treated: correct it."
        )
        return Column(column.name, column.units, (values if self.treated else 1 - values).round(12))


def expected_arm(expected: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`Arms.expected` for each row, or each cell."""
    return expected.take(codes[-1], mode="clip")


def _lookup(column: Column, labels: list[str]) -> np.ndarray:
    """Positions among the labels from 1, or 0."""
    return (
        np.array([*match(column.levels, labels), -1])[
            np.nan_to_num(column.values, nan=-1).astype(np.int64)
        ]
        + 1
    )

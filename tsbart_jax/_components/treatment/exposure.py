"""What every kind of treatment has, whether it is two arms, several arms or a dose."""

import abc
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from jaxtyping import Float
from scipy import linalg

from tsbart_jax._checks import as_text, refuse_rows, some
from tsbart_jax._data.columns import Column
from tsbart_jax._data.labels import NUMBER, label, match
from tsbart_jax._data.roles import Design, Role
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import read_vector
from tsbart_jax._types import VectorLike

ARM = "arm"  # the name of the mark
DOSE_BINS = 32  # between which a variance forest can split

Multipliers = Float[np.ndarray, "function *row"]


class Level(NamedTuple):
    """One arm, or one dose."""

    mark: Any
    value: Any  # as the user knows it

    def __str__(self) -> str:
        return as_text(self.value)


class Exposure(Role):
    """The treatment's column. Its effect is a sum of terms, each times a function of it."""

    title: ClassVar[str] = "treatment"

    @abc.abstractmethod
    def multipliers(self, design: Design) -> Multipliers:
        """Those functions, each less its expectation given the covariates, for rows or cells."""

    @abc.abstractmethod
    def lines(self, marks: np.ndarray) -> Multipliers:
        """A few centred functions of the treatment alone, in which a simple effect is linear."""

    @property
    @abc.abstractmethod
    def reference(self) -> Level:
        """The control."""

    @property
    @abc.abstractmethod
    def compared(self) -> list[Level]:
        """What a table of effects sets against the control, unless it is told otherwise."""

    @abc.abstractmethod
    def levels(self, values: VectorLike, argument: str) -> list[Level]:
        """The arms or doses that a user named in this argument."""

    @abc.abstractmethod
    def along(self, design: Design, weight: np.ndarray) -> list[Level]:
        """Where a curve over these rows is drawn, unless it is told otherwise."""

    @abc.abstractmethod
    def random_pairs(self, rng: np.random.Generator, n_pairs: int) -> np.ndarray:
        """Marks as (2, pair), whose contrasts are typical of the treatment."""

    def check_support(self, design: Design, weight: np.ndarray, levels: list[Level]) -> None:
        """Warn if rows like these never had some of the levels. For arms, `fit` has done so."""


class Categories(Exposure):
    """A treatment in arms. A row's mark is its arm's place in `labels`."""

    labels: list[str]

    @property
    @abc.abstractmethod
    def listed(self) -> list[int]:
        """The arms in the order in which results show them."""

    @property
    def compared(self) -> list[Level]:
        """Every arm but the control."""
        return [self.level(arm) for arm in self.listed if arm != self.reference.mark]

    def lines(self, marks: np.ndarray) -> Multipliers:
        """Contrasts, under which any two arms are a distance of 1 apart."""
        return linalg.helmert(len(self.labels))[:, marks] / np.sqrt(2)

    def level(self, arm: int) -> Level:
        """Arms that are all numbers are shown as numbers."""
        if all(NUMBER.fullmatch(text) and label(float(text)) == text for text in self.labels):
            number = float(self.labels[arm])
            return Level(arm, int(number) if number.is_integer() else number)
        return Level(arm, self.labels[arm])

    def encode(self, column: Column) -> np.ndarray:
        """Each row's arm."""
        arm = column.positions_in(self.labels)
        problem = (
            f"The treatment {column.name!r} is missing, or not one of {some(self.labels, 12)},"
        )
        refuse_rows(arm < 0, problem, "Give each row one of those arms.")
        return arm.astype(np.uint8)

    def levels(self, values: VectorLike, argument: str) -> list[Level]:
        """Each must be one of the arms."""
        arms = read_vector(values, argument, labels=True).positions_in(self.labels)
        if (arms < 0).any() or not len(arms):
            raise ValueError(
                f"{argument} must be among the treatment's arms, {some(sorted(self.labels), 12)}; "
                f"got {values!r}."
            )
        return [self.level(int(arm)) for arm in arms]

    def along(self, design: Design, weight: np.ndarray) -> list[Level]:
        """Every arm."""
        return list(map(self.level, self.listed))

    def random_pairs(self, rng: np.random.Generator, n_pairs: int) -> np.ndarray:
        """Two different arms, with every pair as likely as another."""
        n_arms = len(self.labels)
        first = rng.integers(n_arms, size=n_pairs)
        return np.array([first, (first + rng.integers(1, n_arms, n_pairs)) % n_arms], np.uint8)


def find_arm(value: Any, argument: str, labels: list[str], column: Column) -> int:
    """The place among the labels of the arm that an argument of `Treatment` names."""
    if (number := match([value], labels)[0]) < 0:
        raise ValueError(
            f"The treatment {column.name!r} has the values {some(labels, 12)}, but "
            f"{argument}={value!r}. Use one of them."
        )
    return number


def exposure_in(schema: Schema) -> Exposure | None:
    """The treatment's column, if there is one."""
    return cast(Exposure | None, schema.roles.get(ARM))


def as_codes(marks: np.ndarray) -> np.ndarray:
    """A treatment's marks as codes from 1: its arms, or ranges of a dose."""
    if marks.dtype.kind != "f":
        return marks + 1
    return 1 + np.minimum(marks * DOSE_BINS, DOSE_BINS - 1).astype(np.uint8)


def with_level(design: Design, marks: Any) -> Design:
    """The same rows, given one level of the treatment or each its own."""
    return Design(design.codes, design.marks | {ARM: np.broadcast_to(marks, design.n_rows)})

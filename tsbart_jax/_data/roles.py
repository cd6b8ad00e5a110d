"""Columns of X that are no covariates, and rows as the terms see them."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import UInt

from tsbart_jax._data.columns import Column
from tsbart_jax._data.features import Feature
from tsbart_jax._data.matching import Match

Codes = UInt[np.ndarray, "column row"]


class Design(NamedTuple):
    """Rows as the terms see them."""

    codes: Codes
    marks: dict[str, np.ndarray]  # by role: numbers that terms need, and that no tree splits on

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return self.codes.shape[1]

    def take(self, rows: np.ndarray | slice) -> "Design":
        """Some of the rows."""
        return Design(self.codes[:, rows], {name: mark[rows] for name, mark in self.marks.items()})


class Derived(NamedTuple):
    """A further column for trees to split on, which a role works out, such as a propensity."""

    feature: Feature
    source: int | None  # the column of X that has its values; None if the covariates give them
    values: Callable[[Match, np.ndarray | slice, Codes], Column]  # for rows with these codes
    # With no source: its values for the first codes, which were changed from the second.
    again: Callable[[Codes, Codes], Column]


class Role(abc.ABC):
    """A `stored` dataclass for one such column. It gives each row a mark, under the role's name."""

    position: int  # of the column

    title: ClassVar[str]  # in messages
    as_labels: ClassVar[bool] = True  # whether numbers in the column are names
    optional: ClassVar[bool] = False  # whether a table may lack the column
    default: ClassVar[int] = 0  # the mark where the column is absent, or is not read
    in_curves: ClassVar[bool] = True  # if not, it has no mark, and only its outcome reads it
    clusters: ClassVar[bool] = False  # whether rows with one mark, other than 0, go together
    # Whether what it works out from the covariates follows one that is set to chosen values.
    follows_covariates: ClassVar[bool] = False

    @abc.abstractmethod
    def encode(self, column: Column) -> np.ndarray:
        """Each row's mark: whole numbers of an unsigned type, or any real numbers."""

    @property
    def derived(self) -> list[Derived]:
        """The columns that it works out."""
        return []

    @property
    def sources(self) -> list[int]:
        """The other columns of X that it reads."""
        return []

    def check_covariates(self, features: list[Feature]) -> None:  # noqa: B027
        """Raise an error if a file's role does not fit its usable covariates."""


def for_sampler(marks: np.ndarray) -> np.ndarray:
    """Marks in the type that samplers take."""
    return marks.astype(np.float32 if marks.dtype.kind == "f" else np.int32)

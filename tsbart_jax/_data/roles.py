"""Columns of X that are no covariates, and rows as the terms see them."""

import abc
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


class Role(abc.ABC):
    """A `stored` dataclass for one such column. It gives each row a mark, under the role's name."""

    position: int  # of the column
    # A further column for trees to split on, which the role works out, and the column of X that
    # has its values if they are given. Otherwise it follows from the covariates.
    feature: Feature | None = None
    source: int | None = None

    title: ClassVar[str]  # in messages
    as_labels: ClassVar[bool] = True  # whether numbers in the column are names
    optional: ClassVar[bool] = False  # whether a table may lack the column
    default: ClassVar[int] = 0  # the mark where the column is absent, or is not read
    in_curves: ClassVar[bool] = True  # if not, it has no mark, and only its outcome reads it
    clusters: ClassVar[bool] = False  # whether rows with one mark, other than 0, go together

    @abc.abstractmethod
    def encode(self, column: Column) -> np.ndarray:
        """Each row's mark: whole numbers of an unsigned type, or any real numbers."""

    def derive(self, match: Match, rows: np.ndarray | slice, codes: Codes) -> Column:
        """The values of `feature`, for rows with these codes of the covariates."""
        raise NotImplementedError

    def derive_again(self, codes: Codes, before: Codes) -> Column:
        """The same with no `source`, after a covariate was changed from what it was `before`."""
        raise NotImplementedError

    def check_covariates(self, features: list[Feature]) -> None:  # noqa: B027
        """Raise an error if a file's role does not fit its usable covariates."""


def for_sampler(marks: np.ndarray) -> np.ndarray:
    """Marks in the type that samplers take."""
    return marks.astype(np.float32 if marks.dtype.kind == "f" else np.int32)

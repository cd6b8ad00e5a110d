"""Frames, arrays and lists behind one face. Columns are read one at a time, to save memory."""

import numbers
from collections import Counter
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Float
from scipy import sparse

from tsbart_jax._checks import nearest, some, warn
from tsbart_jax._data.columns import Column, Units, read_column
from tsbart_jax._types import Name, VectorLike

NUMBER = Units("number")
Response = Float[np.ndarray, " row"]


class Table:
    """A user's two-dimensional data. An array's columns are named by their positions."""

    def __init__(self, data: Any, what: str = "X") -> None:
        if sparse.issparse(data):
            raise TypeError(f"{what} is sparse, which is not supported. Pass {what}.toarray().")
        self.index = pandas_index(data)
        if self.index is not None and data.ndim == 2:
            repeated = [name for name, n in Counter(data.columns).items() if n > 1]
            if repeated:
                raise ValueError(f"{what} has several columns named {some(repeated)}. Rename them.")
        self._data = nw.from_native(data, pass_through=True)
        if isinstance(self._data, nw.LazyFrame):
            raise TypeError(f"{what} is a lazy frame. Pass {what}.collect().")
        self.named = isinstance(self._data, nw.DataFrame)
        self.backend = str(self._data.implementation) if self.named else None
        if self.named:
            self.names = list(self._data.columns)
        else:
            self._data = as_array(data)
            self.named = self._data.dtype.names is not None
            if self._data.ndim != (1 if self.named else 2):
                raise ValueError(
                    f"{what} must be a table of rows and columns, but has shape "
                    f"{self._data.shape}. Reshape your data: for one row, pass X.iloc[[i]] or "
                    "X[[i]]."
                )
            self.names = list(self._data.dtype.names or range(self._data.shape[1]))
        self.n_rows = len(self._data)
        if not self.n_rows:
            raise ValueError(f"{what} has no rows (0 samples). Pass at least one.")

    def column(self, position: int, name: Name = None, labels: bool = False) -> Column:
        """The column at this position, under its own name unless one is given.

        With `labels` its values are levels, however large the integers among them.
        """
        header = self.names[position]
        if isinstance(self._data, nw.DataFrame):
            data = self._data.get_column(header)
        else:
            data = self._data[header] if self.named else self._data[:, position]
        return read_column(data, header if name is None else name, labels)

    def categories(self, position: int) -> list[Any]:
        """Those that a pandas column's type lists, whether or not any row has them."""
        dtype = None if self.index is None else self._data.to_native().dtypes.iloc[position]
        return list(getattr(dtype, "categories", []))

    @property
    def boolean_names(self) -> set[Any]:
        """Of a frame's columns of True and False, which are read as numbers all the same."""
        types = self._data.schema if isinstance(self._data, nw.DataFrame) else {}
        return {name for name, dtype in types.items() if dtype == nw.Boolean}

    def check_rows(self, other: Any, n_rows: int, what: str) -> None:
        """Require the same number of rows, and warn if pandas would have paired them otherwise."""
        if n_rows != self.n_rows:
            raise ValueError(
                f"X and {what} have inconsistent numbers of samples: {self.n_rows:,} and "
                f"{n_rows:,} rows. Their lengths must match: take both from the same table."
            )
        index = pandas_index(other)
        if index is not None and self.index is not None and not index.equals(self.index):
            warn(
                f"The pandas indexes of X and {what} disagree. Rows are paired by position, not by "
                f"label. If the labels are right, pass {what}.loc[X.index]."
            )

    def vector(self, data: Any, what: str, labels: bool = False) -> Column:
        """One value for each row of this table."""
        column = read_vector(data, what, labels)
        self.check_rows(data, len(column.values), what)
        return column


def read_vector(data: Any, what: str, labels: bool = False) -> Column:
    """A series, a list, a scalar or a one-column table."""
    native = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(native, nw.Series):
        return read_column(native, native.name or what, labels)
    if isinstance(native, nw.DataFrame) and native.shape[1] == 1:
        return Table(data, what).column(0, labels=labels)
    if hasattr(data, "to_series") and hasattr(data, "is_monotonic_increasing"):  # a pandas index
        return read_vector(data.to_series(), what, labels)
    array = np.atleast_1d(as_array(data))
    if array.shape[1:] not in [(), (1,)]:
        raise ValueError(f"{what} must be one column, but has shape {array.shape}. Pass just one.")
    return read_column(array.reshape(-1), what, labels)


def as_array(data: Any) -> np.ndarray:
    """Lists become objects, lest NumPy turn the numbers beside a string into text."""
    if isinstance(data, list | tuple):
        return np.array(data, dtype=object)
    return data if np.ma.isMaskedArray(data) else np.asarray(data)


def pandas_index(data: Any) -> Any:
    """The index of a pandas frame or series, or None."""
    return data.index if hasattr(data, "iloc") else None


def locate(names: list[Any], wanted: Any, what: str) -> int:
    """The position of a column given by name or, failing that, by position."""
    if isinstance(wanted, str | numbers.Integral | tuple) and wanted in names:
        return names.index(wanted)
    if isinstance(wanted, numbers.Integral) and -len(names) <= int(wanted) < len(names):
        return int(wanted) % len(names)
    hint = nearest(wanted, names) if any(isinstance(name, str) for name in names) else ""
    raise ValueError(
        f"{what}={wanted!r} is not a column of X, whose columns are {some(names, 12)}. "
        + (hint or "Give a position from 0.")
    )


def read_outcome(table: Table, y: VectorLike) -> Column:
    """One outcome per row, none missing."""
    if y is None:
        raise ValueError("tsBART requires y to be passed, but the target y is None.")
    column = table.vector(y, "y")
    column.refuse_missing("The response")
    return column


def read_response(table: Table, y: VectorLike) -> Column:
    """A numeric outcome."""
    column = read_outcome(table, y)
    column.numbers("The response", NUMBER)
    return column

"""One column of any library, as numbers or as categories."""

import datetime
import importlib.util
import re
import zoneinfo
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import refuse_rows, some
from tsbart_jax._data.labels import is_number, label, match
from tsbart_jax._stored import stored
from tsbart_jax._types import Name

OBJECTS_AT_ONCE = 2**18
NUMBER_AS_TEXT = re.compile(r"\s*[<>]?[-+\u2212]?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
MICROSECOND = np.timedelta64(1, "us")


@stored("units", "type dtype time_zone", type="kind")
@dataclass(frozen=True)
class Units:
    """How a column's numbers map back to its type. Dates and durations count microseconds."""

    kind: str  # "number", "date", "duration" or "category"
    dtype: str | None = None
    time_zone: str | None = None

    @property
    def day(self) -> float:
        """The unit of a length of time in results: a day for dates and durations, or else 1."""
        return 1.0 if self.kind == "number" else 86_400e6

    def restore(self, values: Float[np.ndarray, " point"]) -> np.ndarray:
        """The values in the user's own type; dates with a time zone are in UTC."""
        if self.dtype is None:
            return values
        exact = (
            values.round().astype(np.int64).astype("M8[us]" if self.kind == "date" else "m8[us]")
        )
        coarse = exact.astype(self.dtype)
        return coarse if (coarse == exact).all() else exact

    def present(self, values: Float[np.ndarray, " point"]) -> Any:
        """As `restore`, in the time zone if there is one, which NumPy's dates cannot hold."""
        plain = self.restore(values)
        if self.time_zone is None:
            return plain
        if importlib.util.find_spec("pandas"):
            import pandas

            index = pandas.DatetimeIndex(plain.astype("M8[us]"), tz="UTC")
            return index.tz_convert(_zone(self.time_zone))
        moments = [
            moment.replace(tzinfo=datetime.UTC) for moment in plain.astype("M8[us]").tolist()
        ]
        return np.array([moment.astimezone(_zone(self.time_zone)) for moment in moments], object)

    def round_up(self, values: Float[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
        """The distinct values that the user's type can hold, for a default grid."""
        if self.dtype is None:
            return values
        unit: Any = np.datetime_data(np.dtype(self.dtype))[0]
        tick = max(np.timedelta64(1, "D" if unit in "YMW" else unit) / MICROSECOND, 1)
        return np.unique(np.ceil(values / tick) * tick)

    def check_stored(self) -> None:
        """The type is one that columns have."""
        known = self.kind in ("number", "date", "duration", "category")
        invariants.require(known, f"{self.kind!r} is no type of column")


@dataclass(frozen=True)
class Column:
    """NaN marks what is missing. A categorical column's values are positions in `levels`."""

    name: Any
    units: Units
    values: Float[np.ndarray, " row"]
    levels: list[Any] = field(default_factory=list)
    declared: bool = False  # categorical by its type, and not merely text
    ranked: bool = False  # its type puts `levels` in order

    @property
    def labels(self) -> list[str]:
        """The levels as text, by which they are matched."""
        return [label(level) for level in self.levels]

    def take(self, rows: np.ndarray | slice) -> "Column":
        """Some of the rows."""
        return replace(self, values=self.values[rows])

    def positions_in(self, labels: list[str]) -> np.ndarray:
        """Each row's level among these, or -1 if it is new or missing."""
        level = np.nan_to_num(self.values, nan=-1).astype(np.int64)
        return np.array([*match(self.levels, labels), -1])[level]

    def as_categories(self) -> "Column":
        """Each distinct value as a level."""
        if self.units.kind == "category":
            return self
        missing = np.isnan(self.values)
        distinct = np.unique(self.values[~missing])
        values = np.where(missing, np.nan, np.searchsorted(distinct, self.values))
        levels = list(self.units.present(distinct))
        return Column(self.name, Units("category"), values, levels, True)

    def as_ordered(self) -> "Column":
        """Categories that are all numbers, dates or durations, as such."""
        typed = _typed(self.levels, self.name) if self.units.kind == "category" else None
        if typed is None:
            return self
        positions = np.nan_to_num(self.values, nan=-1).astype(np.int64)
        return Column(self.name, typed.units, np.r_[typed.values, np.nan][positions])

    def numbers(self, role: str, like: Units | None = None) -> Float[np.ndarray, " row"]:
        """The values of a column that must be ordered, and of the same kind as `like`."""
        what = f"{role} {self.name!r}"
        if np.isnan(self.values).all():
            return self.values
        if self.units.kind == "category":
            odd = [v for v in self.levels if isinstance(v, str) and not _parses(v)]
            raise ValueError(
                f"{what} holds text or categories ({some(odd or self.levels)}), where "
                f"{like.kind if like else 'number'}s are needed. Convert it, with pd.to_numeric or "
                "pd.to_datetime, or set decimal= and na_values= when you read the file."
            )
        if like is not None and like.kind != self.units.kind:
            raise ValueError(
                f"{what} holds {self.units.kind}s, but the model's are {like.kind}s. Convert it."
            )
        if like is not None and (like.time_zone is None) != (self.units.time_zone is None):
            raise ValueError(
                f"{what} and the model's dates differ in having a time zone. Convert it."
            )
        refuse_rows(np.isinf(self.values), f"{what} is infinite (inf)", "Correct or remove them.")
        return self.values

    def complete(self, role: str, like: Units | None = None) -> Float[np.ndarray, " row"]:
        """As `numbers`, with nothing missing."""
        self.refuse_missing(role)
        return self.numbers(role, like)

    def refuse_missing(self, role: str) -> None:
        """Only covariates may be missing."""
        remedy = "Only covariates may be missing: fill these in, or remove the rows."
        refuse_rows(np.isnan(self.values), f"{role} {self.name!r} is missing (NaN)", remedy)


def read_column(data: Any, name: Name, labels: bool = False) -> Column:
    """From a Narwhals series or a one-dimensional NumPy array; with `labels`, as categories."""
    if labels:  # float64 would merge long IDs
        column = read_column(data, name)
        exact = column.units.kind != "number" or not (np.abs(column.values) >= 2**53).any()
        return column.as_categories() if exact else _from_objects(data, name, True)
    if isinstance(data, np.ndarray):
        return _from_array(data, name)
    dtype = data.dtype
    if dtype.is_numeric() and dtype != nw.Decimal:
        return Column(name, Units("number"), np.asarray(data.cast(nw.Float64).to_numpy(), float))
    if dtype == nw.Datetime and dtype.time_zone:
        utc = data.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        column = read_column(utc, name)
        return Column(name, Units("date", column.units.dtype, dtype.time_zone), column.values)
    declared = dtype in (nw.Categorical, nw.Enum)
    if dtype in (nw.Datetime, nw.Date, nw.Duration, nw.Boolean):
        return _from_array(data.to_numpy(), name)
    column, order = _from_objects(data, name, declared), _declared_order(data)
    if order is None:
        return column
    lookup = np.r_[match(column.levels, list(map(label, order))), np.nan]
    values = lookup[np.nan_to_num(column.values, nan=-1).astype(np.int64)]
    return Column(name, column.units, values, order, True, True)


def _declared_order(data: Any) -> list[Any] | None:
    """The levels of an ordered categorical or a Polars Enum."""
    if data.dtype == nw.Enum:
        return list(data.dtype.categories)
    if data.dtype == nw.Categorical and data.implementation.is_pyarrow():
        native = data.to_native().combine_chunks()
        return native.dictionary.to_pylist() if native.type.ordered else None
    return None


def _from_array(array: np.ndarray, name: Name) -> Column:
    kind = array.dtype.kind
    if np.ma.isMaskedArray(array):
        column = _from_array(np.ma.getdata(array), name)
        values = np.where(np.ma.getmaskarray(array), np.nan, column.values)
        return Column(name, column.units, values, column.levels)
    if kind in "biuf":
        return Column(name, Units("number"), array.astype(np.float64))
    if kind in "Mm":
        since = array.astype("M8[us]") - np.datetime64(0, "us") if kind == "M" else array
        units = Units("date" if kind == "M" else "duration", str(array.dtype))
        return Column(name, units, since / MICROSECOND)
    if kind == "c":
        raise ValueError(f"Complex data not supported: column {name!r}. Pass its real part.")
    return _from_objects(array, name, False)


def _from_objects(data: Any, name: Name, declared: bool) -> Column:
    """Number the distinct objects, and decide the column's kind from those alone."""
    seen: dict[Any, int] = {}
    positions = np.empty(len(data), np.int64)
    for start in range(0, len(data), OBJECTS_AT_ONCE):
        part = data[start : start + OBJECTS_AT_ONCE]
        items = part.tolist() if isinstance(part, np.ndarray) else part.to_list()
        try:
            positions[start : start + len(items)] = [seen.setdefault(v, len(seen)) for v in items]
        except TypeError as error:
            raise TypeError(
                f"Column {name!r} holds containers ({error}): each argument must be a string, a "
                "number or a date. Spread them over columns of their own."
            ) from None
    objects = list(seen)
    present = np.array([not _is_missing(v) for v in objects], bool)
    levels = [v for v, there in zip(objects, present, strict=True) if there]
    typed = None if declared else _typed(levels, name)
    lookup = np.full(len(objects), np.nan)
    lookup[present] = np.arange(len(levels)) if typed is None else typed.values
    if typed is None:
        return Column(name, Units("category"), lookup[positions], levels, declared)
    return Column(name, typed.units, lookup[positions])


def _typed(levels: list[Any], name: Name) -> Column | None:
    """The objects as an ordered column, if they are all numbers, all dates or all durations."""

    def all_are(*types: type) -> bool:
        return all(isinstance(level, types) for level in levels)

    if levels and all_are(datetime.timedelta, np.timedelta64):
        return _from_array(np.array(levels, "m8[us]"), name)
    if all(map(is_number, levels)):
        return _from_array(np.array(levels, float), name)
    if not all_are(datetime.date, np.datetime64):
        return None
    zone = next((str(v.tzinfo) for v in levels if getattr(v, "tzinfo", None)), None)
    if zone:
        levels = [v.astimezone(datetime.UTC).replace(tzinfo=None) for v in levels]
    days = all(type(level) is datetime.date for level in levels)
    column = _from_array(np.array(levels, "M8[D]" if days else "M8[us]"), name)
    return Column(name, Units("date", column.units.dtype, zone), column.values)


def _zone(name: str) -> datetime.tzinfo:
    """From a region's name, or a fixed offset however its library spelt it."""
    if offset := re.search(r"([-+])(\d\d):?(\d\d)$", name):
        size = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3]))
        return datetime.timezone(-size if offset[1] == "-" else size)
    try:
        return zoneinfo.ZoneInfo(re.sub(r".*zoneinfo/|'\)$", "", name))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        return datetime.UTC


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _parses(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True

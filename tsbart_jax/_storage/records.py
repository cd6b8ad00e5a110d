"""Objects as JSON records and named arrays, and back. Only `stored` classes are ever built."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np

from tsbart_jax._data.columns import Units, read_column
from tsbart_jax._storage.archive import Members, NewerFile, digest
from tsbart_jax._storage.version2 import upgraded
from tsbart_jax._stored import CLASSES, KINDS


class Encoder:
    """Gathers the arrays, each named by its path, and once however many records hold it.

    A pickle passes a list for `foreign`, which takes the objects that a file cannot hold.
    """

    def __init__(self, foreign: list[Any] | None = None) -> None:
        self.arrays: Members = {}
        self._names: dict[int, str] = {}
        self._foreign = foreign

    def __call__(self, value: Any, path: str = "") -> Any:
        """The JSON for a value."""

        def members(items: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
            return {key: self(item, f"{path}/{key}".lstrip("/")) for key, item in items}

        if isinstance(value, datetime.date | datetime.timedelta):
            column = read_column(np.array([value], object), "value")
            return {"kind": "moment", "value": column.values[0], "units": self(column.units)}
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
            plain = value.astype(np.int64) if value.dtype.kind in "Mm" else value
            return {"kind": "scalar", "dtype": value.dtype.str, "value": plain.item()}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return list(members(enumerate(value)).values())
        if isinstance(value, tuple | range):
            return {"kind": "tuple", "items": self(list(value), path)}
        if isinstance(value, dict) and not all(isinstance(k, str) and k != "kind" for k in value):
            return {"kind": "mapping", "items": self(list(map(list, value.items())), path)}
        if isinstance(value, dict):
            return members(value.items())
        if type(value) in KINDS:
            kind, fields = KINDS[type(value)]
            return {"kind": kind} | members((m, getattr(value, f)) for m, f in fields.items())
        if hasattr(value, "__array__"):
            return self._array(value, path)
        if self._foreign is None:
            raise TypeError(
                f"{value!r} cannot be saved. Use a string, a number or a date in its place."
            )
        self._foreign.append(value)
        return {"kind": "pickled", "number": len(self._foreign) - 1}

    def _array(self, value: Any, path: str) -> Any:
        zoned = getattr(getattr(value, "dtype", None), "time_zone", None)  # NumPy would drop it
        array = np.array(value.to_list(), object) if zoned else np.asarray(value)
        if array.dtype == object:
            return {"kind": "objects", "items": self(array.tolist(), path)}
        name = self._names.setdefault(id(array), path)
        self.arrays[name] = array
        return {"kind": "array", "name": name}


def decode(node: Any, arrays: Members, foreign: list[Any]) -> Any:
    """The inverse of `Encoder`. Anything that is not JSON is taken as already decoded."""
    if isinstance(node, list):
        return [decode(item, arrays, foreign) for item in node]
    if not isinstance(node, dict):
        return node
    members = {key: decode(item, arrays, foreign) for key, item in node.items() if key != "kind"}
    match kind := node.get("kind"):
        case None:
            return members
        case "array":
            return arrays[node["name"]]
        case "scalar":
            return np.array(node["value"]).astype(node["dtype"])[()]
        case "moment":
            units: Units = members["units"]
            return units.present(np.array([node["value"]]))[0]
        case "tuple":
            return tuple(members["items"])
        case "mapping":
            return dict(members["items"])
        case "objects":
            return np.array(members["items"], object)
        case "pickled":
            return foreign[node["number"]]
    members = upgraded(kind, members)
    fields = KINDS[CLASSES[kind]][1] if kind in CLASSES else {}
    if kind not in CLASSES or members.keys() - fields.keys():
        raise NewerFile(
            f"The file has a {kind!r} that is newer than this release. Upgrade tsbart-jax."
        )
    record = CLASSES[kind](**{fields[member]: value for member, value in members.items()})
    if hasattr(record, "check_stored"):
        record.check_stored()
    return record


def fingerprint(value: Any) -> str:
    """A digest of anything that could be written."""
    encode = Encoder()
    return digest(encode(value), encode.arrays.values())

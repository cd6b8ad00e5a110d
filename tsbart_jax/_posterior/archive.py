"""The model file: a ZIP of one JSON header and NumPy arrays. See docs/saving.md for the format."""

import contextlib
import dataclasses
import datetime
import hashlib
import json
import os
import secrets
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tsbart_jax._data.columns import read_column

FORMAT, VERSION = "tsbart-jax", 1
HEADER = "header.json"

PathLike = str | os.PathLike[str]


def write(path: PathLike, content: Any, types: Mapping[str, type]) -> None:
    """Write beside `path`, then rename: the file is always the old one or the new one, whole."""
    arrays: list[np.ndarray] = []
    body = _encode(content, arrays, {kind: name for name, kind in types.items()})
    header = {
        "format": FORMAT,
        "version": VERSION,
        "sha256": _digest(body, arrays),
        "content": body,
    }
    path = Path(path)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(HEADER, json.dumps(header), zipfile.ZIP_DEFLATED)
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read(path: PathLike, types: Mapping[str, type]) -> Any:
    """Check the file against its digest, then build only the listed types."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            header = json.loads(archive.read(HEADER))
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] <= VERSION:
                members = [archive.open(f"{i}.npy") for i in range(len(archive.namelist()) - 1)]
                arrays = [
                    np.lib.format.read_array(member, allow_pickle=False) for member in members
                ]
                if header["version"] < 1 or _digest(header["content"], arrays) != header["sha256"]:
                    raise ValueError("its arrays and its header disagree")
                return _decode(header["content"], arrays, types)
        except Exception as error:  # damage can surface as almost any error of zipfile or NumPy
            raise ValueError(
                f"{name} is damaged, truncated or not a tsbart-jax model file ({error}). Copy it "
                "again from where it was saved, or fit again."
            ) from error
    raise ValueError(
        f"{name} has format version {header['version']}, which is newer than this release reads "
        f"({VERSION}). Upgrade tsbart-jax."
    )


def fingerprint(content: Any, types: Mapping[str, type]) -> str:
    """A digest of anything that could be written."""
    arrays: list[np.ndarray] = []
    return _digest(_encode(content, arrays, {kind: name for name, kind in types.items()}), arrays)


def _digest(body: Any, arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(body).encode())
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode())
        digest.update(array.ravel().view(np.uint8).data)
    return digest.hexdigest()


def _encode(value: Any, arrays: list[np.ndarray], names: Mapping[type, str]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_encode(item, arrays, names) for item in items]

    if isinstance(value, datetime.date | datetime.timedelta):
        column = read_column(np.array([value], object), "value")
        value = column.units.restore(column.values)[0]
    if isinstance(value, np.generic):
        return {"scalar": _encode(np.asarray(value), arrays, names)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple | range):
        return {"tuple": each(value)}
    if isinstance(value, dict):
        return {"dict": dict(zip(value, each(value.values()), strict=True))}
    if type(value) in names:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"type": names[type(value)], **_encode(fields, arrays, names)}
    if not hasattr(value, "__array__"):
        raise TypeError(
            f"{value!r} cannot be saved. Use a string, a number or a date in its place."
        )
    array = np.asarray(value)
    if array.dtype == object:
        return {"objects": each(array.tolist())}
    arrays.append(array)
    return {"array": len(arrays) - 1, "dtype": array.dtype.str, "shape": list(array.shape)}


def _decode(node: Any, arrays: list[np.ndarray], types: Mapping[str, type]) -> Any:
    if isinstance(node, list):
        return [_decode(item, arrays, types) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "scalar" in node:
        return _decode(node["scalar"], arrays, types)[()]
    if "tuple" in node:
        return tuple(_decode(node["tuple"], arrays, types))
    if "objects" in node:
        return np.array(_decode(node["objects"], arrays, types), object)
    fields = {key: _decode(item, arrays, types) for key, item in node["dict"].items()}
    return types[node["type"]](**fields) if "type" in node else fields

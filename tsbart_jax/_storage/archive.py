"""The container: a ZIP of one JSON header and NumPy arrays, checked before it is inflated."""

import contextlib
import errno
import hashlib
import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from tsbart_jax._memory import require_memory

FORMAT, VERSION = "tsbart-jax", 2
HEADER = "header.json"
# Our own files hardly shrink when zipped, so a large one that claims to has been tampered with.
SMALL, MOST_INFLATION, NPY_HEADER = 2**24, 100, 2**12

PathLike = str | os.PathLike[str]
Members = dict[str, np.ndarray]


def write(file: IO[bytes], content: Any, arrays: Members, compress: bool = False) -> None:
    """`content` is JSON that names the arrays. Compressing them is too slow for checkpoints."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "sha256": digest(content, arrays.values()),
        "arrays": {name: [a.dtype.str, list(a.shape)] for name, a in arrays.items()},
        "content": content,
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header), zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            info = zipfile.ZipInfo(f"{name}.npy")
            info.compress_type = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
            with archive.open(info, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Write beside `path`, then rename: the file is always the old one or the new one, whole."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Damage can surface as almost any error, but the machine's own troubles are no damage."""
    try:
        yield
    except Exception as error:
        of_system = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
        bare = isinstance(error, OSError) and error.errno is None and "stream" not in str(error)
        if of_system or bare or isinstance(error, MemoryError | NewerFile):
            raise
        raise ValueError(
            f"{name} is damaged, truncated or not a tsbart-jax model file ({error}). Copy it "
            "again from where it was saved, or fit again."
        ) from error


class NewerFile(ValueError):
    """A sound file, from a later release."""


def read_header(file: IO[bytes], name: str) -> tuple[zipfile.ZipFile, dict[str, Any]]:
    """Nothing is inflated until the declared sizes are known to be sane, and to fit in memory."""
    archive = zipfile.ZipFile(file)
    size, stated = file.seek(0, os.SEEK_END), sum(info.file_size for info in archive.infolist())
    if stated > max(SMALL, MOST_INFLATION * size):
        raise ValueError(f"its {size:,} bytes claim to hold {stated:,}")
    require_memory({f"what else is running, or open {name} on a larger machine": stated})
    header = json.loads(archive.read(HEADER))
    if header["format"] != FORMAT or header["version"] < 1:
        raise ValueError(f"its format is {header['format']!r}, version {header['version']}")
    if header["version"] > VERSION:
        raise NewerFile(
            f"{name} has format version {header['version']}, which is newer than this release "
            f"reads ({VERSION}). Upgrade tsbart-jax."
        )
    return archive, header


def read_arrays(
    archive: zipfile.ZipFile, header: dict[str, Any], listed: dict[str, Any]
) -> Members:
    """The listed members, each checked against its dtype and shape, and all against the digest."""
    disagree, arrays = ValueError("its arrays and its header disagree"), {}
    if len(archive.namelist()) != len(listed) + 1:
        raise disagree
    for name, (dtype, shape) in listed.items():
        info = archive.getinfo(f"{name}.npy")
        if not 0 < info.file_size - np.dtype(dtype).itemsize * math.prod(shape) <= NPY_HEADER:
            raise disagree
        with archive.open(info) as member:
            np.lib.format.read_magic(member)
            own_shape, _, own_dtype = np.lib.format.read_array_header_1_0(member)
            if (own_shape, own_dtype) != (tuple(shape), np.dtype(dtype)):
                raise disagree
            member.seek(0)
            arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
    if digest(header["content"], arrays.values()) != header["sha256"]:
        raise disagree
    return arrays


def digest(content: Any, arrays: Iterable[np.ndarray]) -> str:
    """Of JSON and its arrays."""
    total = hashlib.sha256(json.dumps(content).encode())
    for array in arrays:
        total.update(f"{array.dtype.str}{array.shape}".encode())
        total.update(array.ravel().view(np.uint8).data)
    return total.hexdigest()

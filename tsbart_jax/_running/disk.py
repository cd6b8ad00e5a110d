"""Compiled programs on disk, so that a new process need not trace or compile them again.

Whatever goes wrong here costs time and nothing else.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from tsbart_jax._running import identity

VARIABLE, OFF = "TSBART_JAX_CACHE", ("", "0", "off", "false", "none")
MOST_BYTES, SUFFIX = 2**28, ".tsbart-program"


def folder() -> Path | None:
    """None if the cache is off, or JAX has one of the user's, or others could write to it."""
    chosen = os.environ.get(VARIABLE)
    turned_off = chosen is not None and chosen.lower() in OFF
    if turned_off or jax_has_a_cache() or jax.process_count() > 1:
        return None
    with contextlib.suppress(OSError, RuntimeError):
        path = Path(chosen).expanduser() if chosen else _user_cache() / "tsbart-jax"
        path.mkdir(0o700, parents=True, exist_ok=True)
        return path if _private(path.stat()) else None
    return None


def jax_has_a_cache() -> bool:
    """Whether the user has set up JAX's own."""
    return bool(jax.config.values["jax_compilation_cache_dir"])


def path_for(description: str) -> Path | None:
    """The file of the program that this describes, on this machine and with these versions."""
    root, installation = folder(), identity.installation()
    if root is None or installation is None:
        return None
    key = hashlib.sha256(f"{installation}{description}".encode()).hexdigest()
    return root / f"{key[:40]}{SUFFIX}"


def load(path: Path | None, devices: tuple[Any, ...]) -> Any:
    """The program, or None."""
    if path is None:
        return None
    with contextlib.suppress(Exception), path.open("rb") as file:
        digest, content = file.read(32), file.read()
        # A program is code, so only the user's own, whole files are trusted.
        if _private(os.fstat(file.fileno())) and digest == _digest(path, content):
            with contextlib.suppress(OSError):
                path.touch()
            program, examples = pickle.loads(zlib.decompress(content))
            given, returned = map(jax.tree.structure, examples)
            return serialize_executable.deserialize_and_load(
                program, given, returned, backend=devices[0].client, execution_devices=devices
            )
    return None


def store(path: Path | None, compiled: Any) -> None:
    """Write it whole or not at all, and then drop the programs that were used longest ago."""
    if path is None:
        return
    with contextlib.suppress(Exception):
        program, *trees = serialize_executable.serialize(compiled)
        # Equinox's modules survive pickling, but the description of their structure does not.
        examples = [tree.unflatten([0] * tree.num_leaves) for tree in trees]
        content = zlib.compress(pickle.dumps([program, examples]), 1)
        descriptor, partial = tempfile.mkstemp(SUFFIX, ".", path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_digest(path, content) + content)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
        files = [(entry.stat(), entry) for entry in path.parent.iterdir() if entry.suffix == SUFFIX]
        total = 0
        for status, entry in sorted(files, key=lambda item: -item[0].st_mtime):
            total += status.st_size
            if total > MOST_BYTES:
                entry.unlink(missing_ok=True)


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def _user_cache() -> Path:
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or usual)

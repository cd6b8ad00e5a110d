"""All that decides what a compiled program is, besides the shapes of its arguments."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
from importlib import import_module, resources
from pathlib import Path
from typing import Any

import jax
import jaxlib

from tsbart_jax._version import __version__

LIBRARIES = "equinox", "optax", "numpy"
VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS"
CODE = ".py", ".pyc", ".so", ".dylib", ".dll"
# JAX's settings with these in their names change no program. Any other might.
IRRELEVANT = "log", "cache", "traceback", "platform", "device", "dump", "transfer_guard", "profil"


def source_digest() -> str | None:
    """Of the package's code as it lies now, in a folder or a zip. None if it cannot be read."""
    digest = hashlib.sha256()

    def add(folder: Any) -> None:
        for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
            if entry.name.endswith(CODE):
                digest.update(entry.name.encode() + entry.read_bytes())
            elif entry.is_dir() and entry.name != "__pycache__":
                add(entry)

    with contextlib.suppress(Exception):
        add(resources.files("tsbart_jax"))
        return digest.hexdigest()
    return None


def _variables() -> list[str | None]:
    return [os.environ.get(name) for name in VARIABLES]


_IMPORTED, _FIRST_VARIABLES = source_digest(), _variables()
_SETTINGS = sorted(
    name for name in jax.config.values if not any(part in name for part in IRRELEVANT)
)


def settings() -> str:
    """JAX's and its compilers'. These read their variables once, at a time that we cannot know."""
    values = jax.config.values
    return f"{[(name, values[name]) for name in _SETTINGS]}{_FIRST_VARIABLES}{_variables()}"


def installation() -> str | None:
    """The code that is running, and the machine.

    None once the files differ from those that were imported, as after an upgrade in a running
    notebook: modules may since have been reloaded, so no digest is sure to describe them.
    """
    if _IMPORTED is None or source_digest() != _IMPORTED:
        return None
    return f"{__version__}{_IMPORTED}{_machine()}"


@functools.cache
def _machine() -> str:
    """The libraries' versions and the processor: a home folder may be shared."""
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        wanted = "model name", "flags", "Features", "CPU implementer", "CPU part"
        processor = [line for line in lines if line.startswith(wanted)] or processor
    versions = [getattr(import_module(name), "__version__", None) for name in LIBRARIES]
    return f"{versions}{sys.version}{jax.__version__}{jaxlib.__version__}{processor}"

"""Finds and loads the C++ kernel that is built from `native/`. The package works without it.

The library is opened with ctypes, so one build serves every Python and every JAX that we support.
"""

import ctypes
import functools
import hashlib
import threading
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax

HANDLERS = (
    *("move_trees", "forest_scales", "forest_report", "route", "sum_trees", "grams"),
    *("uniform", "sigma", "rescale_one", "rescale_both", "curve", "curve_precisions"),
    *("smooth_blocks", "smooth_slack", "smooth_sds", "smooth_grams", "smooth_values"),
)
WIDER = "avx512", "avx2"  # the builds besides the portable one, with the fastest first
NOT_BUILT = "the native kernel was not built. Install a C++ compiler, and then tsbart-jax again"

_LOADING = threading.Lock()


class Kernel(NamedTuple):
    """A loaded library, whose handlers XLA knows as `prefix` and their name."""

    library: ctypes.CDLL
    vectors: str  # "portable", or one of WIDER
    prefix: str  # has the library's digest, so no compiled program can meet another build


def kernel() -> Kernel | None:
    """The best that this processor can run, or None."""
    found = _best()
    return found if isinstance(found, Kernel) else None


def why_absent() -> str:
    """The reason that `kernel` gives None."""
    return str(_best())


def runnable() -> Iterator[Kernel]:
    """Every build that this processor can run, with the fastest first."""
    if isinstance(portable := load("portable"), Kernel):
        supported = (name for name in WIDER if getattr(portable.library, f"tsbart_has_{name}")())
        yield from (found for found in map(load, supported) if isinstance(found, Kernel))
        yield portable


def _best() -> Kernel | str:
    with _LOADING:
        return next(runnable(), load("portable"))


@functools.cache
def load(vectors: str) -> Kernel | str:
    """One of the libraries, or why it cannot be had."""
    path = next((path for path in _places(f"kernel-{vectors}.so") if path.is_file()), None)
    if path is None:
        return NOT_BUILT
    try:
        library = ctypes.CDLL(str(path))
        for name in ("predict", *(f"has_{each}" for each in WIDER)):
            getattr(library, f"tsbart_{name}").restype = ctypes.c_bool
        prefix = f"tsbart_{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}_"
        jax.devices("cpu")  # or else JAX would put off the registration, and any error in it
        for name in HANDLERS:
            handler = jax.ffi.pycapsule(getattr(library, f"tsbart_{name}"))
            jax.ffi.register_ffi_target(prefix + name, handler, platform="cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        return f"the native kernel failed to load ({error}). Install tsbart-jax again"
    return Kernel(library, vectors, prefix)


def _places(name: str) -> list[Path]:
    """Python that is started in a clone imports the clone, while pip put the library elsewhere."""
    installed = metadata.distributions(name="tsbart-jax")
    return [
        Path(__file__).parent / name,
        *(Path(str(each.locate_file(f"tsbart_jax/_native/{name}"))) for each in installed),
    ]

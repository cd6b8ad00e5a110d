"""Finds and loads the C++ kernel that is built from `native/`. The package works without it.

The library is opened with ctypes, so one build serves every Python and every JAX that we support.
"""

import ctypes
import functools
import hashlib
import threading
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax

HANDLERS = (
    *("grow_or_prune", "slide", "route", "sum_trees", "grams"),
    *("table_sums", "table_values", "table_gram", "gaussian_step"),
)
NOT_BUILT = "the native kernel was not built. Install a C++ compiler, and then tsbart-jax again"

_LOADING = threading.Lock()


class Kernel(NamedTuple):
    """A loaded library, whose handlers XLA knows as `prefix` and their name."""

    library: ctypes.CDLL
    vectors: str  # "avx2" or "portable"
    prefix: str  # has the library's digest, so no compiled program can meet another build


def kernel() -> Kernel | None:
    """The best that this processor can run, or None."""
    found = _best()
    return found if isinstance(found, Kernel) else None


def why_absent() -> str:
    """The reason that `kernel` gives None."""
    return str(_best())


def _best() -> Kernel | str:
    with _LOADING:
        portable = load("portable")
        if isinstance(portable, str) or not portable.library.tsbart_has_avx2():
            return portable
        wide = load("avx2")
        return portable if isinstance(wide, str) else wide


@functools.cache
def load(vectors: str) -> Kernel | str:
    """One of the libraries, or why it cannot be had."""
    path = next((path for path in _places(f"kernel-{vectors}.so") if path.is_file()), None)
    if path is None:
        return NOT_BUILT
    try:
        library = ctypes.CDLL(str(path))
        library.tsbart_has_avx2.restype = library.tsbart_predict.restype = ctypes.c_bool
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

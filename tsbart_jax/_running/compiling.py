"""A cache of compiled programs that threads can share, and that knows what compiling cost."""

import functools
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any

import jax

from tsbart_jax._running import disk, identity

KEPT_PROGRAMS = 64

# Each is tried on a trivial program first, since XLA's options come and go between releases.
CPU_OPTIONS = {
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cost more than our tiny products
    # The cores are for the lanes, and each value moved out of a loop is one more kernel to compile.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
}
# Where XLA still has its older emitters, they compile twice as fast but leave one pass over the
# cells unvectorised. That pays only for a small problem.
SMALL_CPU_OPTIONS = CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": False}


class Program:
    """Loaded or compiled by the first thread that needs it, while the others wait."""

    def __init__(self, description: str, devices: tuple[Any, ...]) -> None:
        self._lock, self._description, self._devices = threading.Lock(), description, devices
        self._compiled: Any = None

    def get(self, lower: Callable[[], Any]) -> tuple[Any, float]:
        """The executable, and the seconds that this call spent making it or waiting for it."""
        if self._compiled is not None:
            return self._compiled, 0.0
        start = time.perf_counter()
        with self._lock:
            if self._compiled is None:
                path = disk.path_for(self._description) if self._description else None
                self._compiled = disk.load(path, self._devices)
                if self._compiled is None:
                    disk.store(path, compiled := lower().compile())
                    self._compiled = compiled
        return self._compiled, time.perf_counter() - start


@functools.lru_cache(KEPT_PROGRAMS)
def _program(name: str, devices: tuple[Any, ...], structure: Any, shapes: Hashable) -> Program:
    kinds = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    # The disk's key covers our own source, and so cannot stand for a class from elsewhere.
    description = f"{name}{kinds}{structure}{shapes}" if _ours(structure) else ""
    return Program(description, devices)


def _ours(structure: Any) -> bool:
    node = structure.node_data()
    known = node is None or node[0].__module__.startswith(("builtins", "tsbart_jax", "optax"))
    return known and all(map(_ours, structure.children()))


_LOOKUP = threading.Lock()


def program_for(name: str, devices: tuple[Any, ...], arguments: Any) -> Program:
    """The one program of this name for these devices and these arguments' shapes."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    name += f"{identity.settings()}{CPU_OPTIONS}{SMALL_CPU_OPTIONS}"
    with _LOOKUP:
        return _program(name, devices, structure, shapes)


@functools.cache
def compiler_options(device: Any, small: bool) -> dict[str, Any]:
    """Those of our options that this device's compiler knows. They apply to our programs alone."""
    known, options = {}, SMALL_CPU_OPTIONS if small else CPU_OPTIONS
    for name, value in options.items() if device.platform == "cpu" else ():
        try:
            with jax.default_device(device):
                jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known

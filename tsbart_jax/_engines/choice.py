"""Which engine runs: the C++ kernel, or XLA's own code for the device."""

from typing import NamedTuple

import jax

from tsbart_jax import _native
from tsbart_jax._checks import check_choice
from tsbart_jax._engines.accelerator import Gpu, Tpu
from tsbart_jax._engines.cells import Engine
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._engines.native import Native


class Choice(NamedTuple):
    """An engine, with the reason that the summary gives."""

    engine: Engine
    reason: str


def xla_on(device: jax.Device) -> Engine:
    """Any accelerator but a TPU is treated as a GPU."""
    by_platform: dict[str, Engine] = {"cpu": Cpu, "tpu": Tpu}
    return by_platform.get(device.platform, Gpu)


def choose_engine(asked: str, xla: Engine = Cpu, obstacle: str | None = None) -> Choice:
    """The kernel if it can run, and otherwise `xla`. An `obstacle` says why it cannot here."""
    check_choice("engine", asked, ["auto", "native", "xla"])
    if asked == "xla":
        return Choice(xla, "as asked")
    if not obstacle and xla is not Cpu:
        obstacle = "the kernel is for CPUs, and JAX has an accelerator"
    if kernel := None if obstacle else _native.kernel():
        return Choice(Native, f"C++ with {kernel.vectors} vectors")
    reason = obstacle or _native.why_absent()
    if asked == "native":
        raise ValueError(f"engine='native' cannot run: {reason}. Or use engine='auto'.")
    return Choice(xla, reason)

"""Which engine runs the forests: the C++ kernel, or XLA's own code."""

from typing import NamedTuple

from tsbart_jax import _native
from tsbart_jax._checks import check_choice


class Engine(NamedTuple):
    """As `engine_` and the summary give it."""

    name: str
    reason: str

    @property
    def native(self) -> bool:
        """Whether it is the kernel."""
        return self.name == "native"


def choose_engine(asked: str, obstacle: str | None = None) -> Engine:
    """The kernel if it can run. An `obstacle` says why the devices rule it out."""
    check_choice("engine", asked, ["auto", "native", "xla"])
    if asked == "xla":
        return Engine("xla", "as asked")
    kernel = None if obstacle else _native.kernel()
    if kernel is not None:
        return Engine("native", f"C++ with {kernel.vectors} vectors")
    reason = obstacle or _native.why_absent()
    if asked == "native":
        raise ValueError(f"engine='native' cannot run: {reason}. Or use engine='auto'.")
    return Engine("xla", reason)

"""The arguments that all the estimators take, and their checks."""

import copy
import numbers
import secrets
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from tsbart_jax._checks import check_between, check_choice, check_integer
from tsbart_jax._data.columns import Units
from tsbart_jax._data.table import read_vector
from tsbart_jax._model.prior import Prior
from tsbart_jax._results.tuning import AUTO_GRID
from tsbart_jax._stored import stored
from tsbart_jax._threads import count_threads
from tsbart_jax._types import Seed
from tsbart_jax.kernels import Kernel, Matern32, Matern52, Periodic, SquaredExponential

KERNELS = {
    "squared_exponential": SquaredExponential(),
    "matern32": Matern32(),
    "matern52": Matern52(),
}


@dataclass(kw_only=True, eq=False, repr=False)
class Settings:
    """Stored as given, and checked by `fit`. Components and outcomes add theirs in subclasses."""

    _outcome: ClassVar[Any]

    kappa: float | Sequence[float] | str = 1.0
    n_chains: int = 4
    n_warmup: int = 500
    n_draws: int = 500
    thin: int = 1
    warp: str = "auto"
    weight_type: str = "frequency"
    kernel: str | Kernel = "squared_exponential"
    prior: Prior | None = None
    init: str = "auto"
    random_state: Any = None
    engine: str = "auto"
    n_jobs: int | None = -1
    devices: Any = None
    shard_rows: bool = False
    progress: bool | str = "auto"


@dataclass(eq=False, repr=False)
class TargetedSettings(Settings):
    """For an outcome whose target is a column of X."""

    target: Any = None
    _: KW_ONLY
    monotone: str | None = None


@stored("unsaved kernel", "name")
@dataclass(frozen=True)
class UnsavedKernel(Kernel):
    """Stands in for a user's kernel, whose code a file cannot hold."""

    name: str

    def correlation(self, distance: np.ndarray, length_scale: float) -> np.ndarray:
        """Predictions use the stored basis, so only a new fit gets here."""
        raise ValueError(
            f"The kernel {self.name} was not saved. Give it again: set_params(kernel=...)."
        )


def check_shared(settings: Settings) -> None:
    """Every check of the arguments here that needs no data."""
    kappa_grid(settings)
    for name, low in [("n_chains", 1), ("n_warmup", 0), ("n_draws", 1), ("thin", 1)]:
        check_integer(name, getattr(settings, name), low)
    if isinstance(settings, TargetedSettings):
        check_choice("monotone", settings.monotone, [None, "increasing", "decreasing"])
    check_choice("weight_type", settings.weight_type, ["frequency", "sampling", "precision"])
    check_integer(
        "n_warmup + n_draws * thin, whose draws take memory,",
        settings.n_warmup + settings.n_draws * settings.thin,
        1,
        2**31 - 1,
    )
    check_choice("warp", settings.warp, ["auto", "none", "log", "rank"])
    check_choice("init", settings.init, ["auto", "grown", "roots"])
    if settings.init == "grown" and not settings.n_warmup:
        raise ValueError("init='grown' only starts the warm-up, so n_warmup must be at least 1.")
    check_choice("shard_rows", settings.shard_rows, [False, True])
    check_choice("progress", settings.progress, ["auto", True, False])
    if not isinstance(settings.kernel, Kernel):
        check_choice("kernel, unless it is a kernels.Kernel,", settings.kernel, list(KERNELS))
    if not isinstance(settings.prior, Prior | None):
        raise TypeError(f"prior must be a tsbart_jax.Prior or None; got {settings.prior!r}.")
    count_threads(settings.n_jobs)


def kappa_grid(settings: Settings) -> list[float]:
    """The distinct values to fit, in increasing order."""
    kappa: Any = settings.kappa
    if isinstance(kappa, str):
        check_choice("kappa, unless it is a number or a list of numbers,", kappa, ["auto"])
        return list(AUTO_GRID)
    values = list(kappa) if np.iterable(kappa) else [kappa]
    if not values:
        raise ValueError("kappa is an empty grid. Give at least one positive value, or 'auto'.")
    values = [value.item() if hasattr(value, "item") else value for value in values]
    for value in values:
        check_between("kappa", value)
    return sorted(set(map(float, values)))


def refuse_noise_prior(settings: Settings, who: str) -> None:
    """For a model that has no sigma."""
    prior = settings.prior or Prior()
    if (prior.nu, prior.q, prior.sigma) != (Prior.nu, Prior.q, None):
        raise ValueError(f"{who} has no noise to set. Remove nu, q and sigma from Prior.")


def resolve_kernel(settings: Settings, units: Units) -> Kernel:
    """The kernel object, with any period in the target's own numbers."""
    kernel = KERNELS[settings.kernel] if isinstance(settings.kernel, str) else settings.kernel
    if not isinstance(kernel, Periodic):
        return kernel
    like = Units("number" if units.kind == "number" else "duration")
    period = read_vector([kernel.period], "period").complete("The kernel's", like)[0]
    check_between("period", period)
    kernel = copy.copy(kernel)  # which keeps a subclass, whatever its constructor takes
    object.__setattr__(kernel, "period", float(period))
    return kernel


def period_of(kernel: Kernel) -> float | None:
    """None unless the kernel is periodic."""
    return kernel.period if isinstance(kernel, Periodic) else None


def resolve_seed(random_state: Seed) -> int:
    """An integer seed. NumPy's global generator is never touched."""
    if random_state is None:
        return secrets.randbits(63)
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little")
    if isinstance(random_state, numbers.Integral) and int(random_state) >= 0:
        return int(random_state)
    raise ValueError(
        "random_state must be None, an integer of at least 0 or a NumPy generator; got "
        f"{random_state!r}."
    )

"""The arguments that all the estimators take, and their checks."""

import copy
import numbers
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from tsbart_jax._checks import check_between, check_choice, check_integer
from tsbart_jax._data.columns import Units
from tsbart_jax._data.follow_up import read_causes
from tsbart_jax._data.table import read_vector
from tsbart_jax._fitting.engine import Engine, choose_engine
from tsbart_jax._mcmc.terms.forest import MOVES
from tsbart_jax._model.prior import Prior
from tsbart_jax._model.treatment import Treatment, treatment_of
from tsbart_jax._model.trees import MAX_DEPTH, MAX_LEAVES
from tsbart_jax._posterior.tuning import AUTO_GRID
from tsbart_jax._running.placement import Placement, choose_placement
from tsbart_jax._stored import KINDS, stored
from tsbart_jax._threads import count_threads
from tsbart_jax.kernels import Kernel, Matern32, Matern52, Periodic, SquaredExponential

KERNELS = {
    "squared_exponential": SquaredExponential(),
    "matern32": Matern32(),
    "matern52": Matern52(),
}
MANY_ROWS = 5000  # from here on, trees get 16 slots by default, not 8


@dataclass(kw_only=True, eq=False, repr=False)
class Shared:
    """Stored as given, and checked by `fit`. A subclass names its outcome, and adds its own."""

    _outcome: ClassVar[Any]

    kappa: float | Sequence[float] | str = 1.0
    n_trees: int = 200
    max_depth: int = 6
    max_leaves: int | None = None
    n_chains: int = 4
    n_warmup: int = 500
    n_draws: int = 500
    thin: int = 1
    baseline: str = "smooth"
    warp: str = "auto"
    groups: Any = None
    treatment: Any = None
    weight_type: str = "frequency"
    kernel: str | Kernel = "squared_exponential"
    prior: Prior | None = None
    moves: str = "grow_prune"
    init: str = "auto"
    random_state: Any = None
    engine: str = "auto"
    n_jobs: int | None = -1
    devices: Any = None
    shard_rows: bool = False
    progress: bool | str = "auto"


@dataclass(kw_only=True, eq=False, repr=False)
class Settings(Shared):
    """Any estimator's arguments at one moment. Those that it does not take have their defaults."""

    outcome: Any
    names: list[str]  # of the arguments that it takes
    target: Any = None
    monotone: str | None = None
    rounded_to: float | None = None
    variance: str = "constant"
    errors: str = "normal"
    sampler: str = "auto"
    grid: Any = None
    causes: Any = None
    exposure: Any = None
    dispersion: str = "learned"
    sort_classes: bool | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        """As a file holds them: without the objects that belong to one process."""
        stored = {name: getattr(self, name) for name in self.names} | {"devices": None}
        if stored.get("causes") is not None and not isinstance(self.causes, list | tuple):
            stored["causes"] = read_causes(self.causes)
        if isinstance(self.kernel, Kernel) and type(self.kernel) not in KINDS:
            stored["kernel"] = UnsavedKernel(type(self.kernel).__name__)
        if isinstance(self.random_state, np.random.Generator | np.random.RandomState):
            stored["random_state"] = None
        return stored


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


def settings_of(estimator: Shared) -> Settings:
    """Unchecked. A user's subclass may take other arguments: only ours count."""
    ours = {field.name for field in fields(Settings)} - {"outcome", "names"}
    names = [field.name for field in fields(estimator) if field.name in ours]
    values = {name: getattr(estimator, name) for name in names}
    return Settings(outcome=estimator._outcome, names=names, **values)


def check_settings(settings: Settings) -> None:
    """Every check that needs no data."""
    kappa_grid(settings)
    for name, low in [
        ("n_trees", 1),
        ("n_chains", 1),
        ("n_warmup", 0),
        ("n_draws", 1),
        ("thin", 1),
    ]:
        check_integer(name, getattr(settings, name), low)
    why = ", which sets the size of arrays in memory,"
    check_integer("max_depth" + why, settings.max_depth, 1, MAX_DEPTH)
    if settings.max_leaves is not None:
        check_integer("max_leaves" + why, settings.max_leaves, 2, MAX_LEAVES)
    check_choice("baseline", settings.baseline, ["smooth", "mean"])
    check_choice("monotone", settings.monotone, [None, "increasing", "decreasing"])
    check_choice("sampler", settings.sampler, ["auto", "latent", "surrogate"])
    check_choice("variance", settings.variance, ["constant", "smooth", "forest"])
    check_choice("dispersion", settings.dispersion, ["learned", "none"])
    check_choice("errors", settings.errors, ["normal", "student"])
    check_choice("sort_classes", settings.sort_classes, [None, True, False])
    check_choice("weight_type", settings.weight_type, ["frequency", "sampling", "precision"])
    if settings.weight_type == "precision" and "errors" not in settings.names:
        raise ValueError(
            "weight_type='precision' is for TSBARTRegressor, since here the mean sets the "
            "variance. Use 'frequency' for copies of a row, or 'sampling' for survey weights."
        )
    if settings.rounded_to is not None:
        if settings.weight_type != "frequency":
            raise ValueError(
                "rounded_to samples each copy of a row, so it needs weight_type='frequency'. "
                "Drop one."
            )
        check_between("rounded_to", settings.rounded_to)
        if (settings.variance, settings.errors) != ("constant", "normal"):
            raise ValueError(
                "rounded_to does not work with variance= or errors='student'. Drop one."
            )
    check_integer(
        "n_warmup + n_draws * thin, whose draws take memory,",
        settings.n_warmup + settings.n_draws * settings.thin,
        1,
        2**31 - 1,
    )
    check_choice("warp", settings.warp, ["auto", "none", "log", "rank"])
    check_choice("moves", settings.moves, list(MOVES))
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


def roles_of(settings: Settings) -> tuple[Any, Treatment | None, Any]:
    """The groups' columns, the treatment and the exposure."""
    return settings.groups, treatment_of(settings.treatment), settings.exposure


def refuse_noise_prior(settings: Settings, who: str) -> None:
    """For a model that has no sigma."""
    prior = settings.prior or Prior()
    if (prior.nu, prior.q, prior.sigma) != (Prior.nu, Prior.q, None):
        raise ValueError(f"{who} has no noise to set. Remove nu, q and sigma from Prior.")


def leaf_limit(settings: Settings, n_rows: float) -> int:
    """The number of slots in a tree."""
    return int(settings.max_leaves or (8 if n_rows < MANY_ROWS else 16))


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


def resolve_seed(random_state: Any) -> int:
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


class Devices(NamedTuple):
    """Where a fit runs, how many hosts share its rows, and in how many shards this one has them."""

    placement: Placement
    engine: Engine
    n_hosts: int = 1
    n_shards: int = 1


def resolve_devices(settings: Settings) -> Devices:
    """From `devices`, `shard_rows` and `engine`."""
    placement = choose_placement(settings.devices, settings.shard_rows)
    engine = choose_engine(settings.engine, placement.obstacle_to_kernel)
    if not settings.shard_rows:
        return Devices(replace(placement, native=engine.native), engine)
    owners = [device.process_index for device in placement.devices]
    if set(owners) != {jax.process_index()} and len(set(owners)) != jax.process_count():
        raise ValueError("devices must include every host's devices, or only this host's.")
    return Devices(placement, engine, len(set(owners)), owners.count(jax.process_index()))

"""How a lane's functions are laid over devices: alone, lanes side by side, or rows in shards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tsbart_jax._engines.accelerator import Gpu, Tpu
from tsbart_jax._engines.cells import Engine
from tsbart_jax._engines.choice import xla_on
from tsbart_jax._engines.cpu import TINY, Cpu
from tsbart_jax._running.chunk import Lane
from tsbart_jax._running.compiling import compiler_options, program_for
from tsbart_jax._running.forks import refuse_fork

AXIS = "devices"


@dataclass(frozen=True)
class Placement:
    """One lane on one device. Subclasses stack several items, lanes or shards, on a first axis."""

    devices: tuple[Any, ...]
    engine: Engine = Cpu

    @property
    def obstacle_to_kernel(self) -> str | None:
        """Why the C++ kernel cannot run here, if it cannot."""
        return None

    @property
    def local_device(self) -> Any:
        """The first of the devices that this host has."""
        return next(
            device for device in self.devices if device.process_index == jax.process_index()
        )

    @property
    def on_one_host(self) -> bool:
        """Whether one process has all the devices."""
        return len({device.process_index for device in self.devices}) == 1

    @property
    def axis_name(self) -> str | None:
        """The axis over which leaf sums are added."""
        return None

    def put(self, items: Sequence[Any]) -> Any:
        """Host pytrees onto the devices."""
        return jax.device_put(jax.tree.map(np.array, items[0]), self.devices[0])

    def put_shared(self, value: Any) -> Any:
        """A pytree that is the same for every item."""
        return value

    def put_lanes(self, lanes: Sequence[Lane]) -> tuple[Any, Any]:
        """The part that all items share, and each one's own."""
        return jax.tree.map(lambda _: None, lanes[0]), self.put(lanes)

    def get(self, value: Any, copy: bool = True) -> list[Any]:
        """This host's items. What the next call will overwrite must be a `copy`."""
        return [jax.tree.map(np.array if copy else np.asarray, value)]

    def spread(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Turn a function of (shared, own) for one item into one for all."""
        return function

    def jitted(self, function: Callable[..., Any], **options: Any) -> Any:
        """A function of `chunk`, ready to lower."""

        def one(shared: Any, item: Any) -> Any:
            return function(eqx.combine(shared[0], item[0]), item[1], shared[1])

        def every(lanes: Any, carry: Any, argument: Any) -> Any:
            return self.spread(one)((lanes[0], argument), (lanes[1], carry))

        return jax.jit(every, donate_argnums=1, keep_unused=True, **options)

    def compiled(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        n_cells: int,
        cheap: bool = False,
    ) -> tuple[Any, float]:
        """The program for these (lanes, carry, argument), and the seconds that it took to get."""

        def lower() -> Any:
            small = n_cells < max(TINY, cheap * self.engine.few_cells)
            options = compiler_options(self.local_device, small)
            # Arrays that a loaded program made carry a layout, which JAX 0.12 cannot trace with.
            shapes = jax.tree.map(_shape_of, arguments)
            return self.jitted(function, compiler_options=options).lower(*shapes)

        name = f"{type(self).__name__} {function.__name__} {self.engine.build()}"
        return program_for(name, self.devices, arguments).get(lower)


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=getattr(array, "sharding", None))


class Stacked(Placement):
    """Items on a first axis that is split over the devices."""

    def _sharding(self, *axes: str) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), (AXIS,)), PartitionSpec(*axes))

    def put(self, items: Sequence[Any]) -> Any:
        """Host pytrees onto the devices, with the last repeated to fill them evenly."""
        sharding = self._sharding(AXIS)
        items = [*items, *[items[-1]] * (-len(items) % len(sharding.addressable_devices))]
        place = jax.make_array_from_process_local_data
        return jax.tree.map(lambda *parts: place(sharding, np.stack(parts)), *items)

    def put_shared(self, value: Any) -> Any:
        """A copy on every device."""
        place = jax.make_array_from_process_local_data
        return jax.tree.map(lambda part: place(self._sharding(), np.asarray(part)), value)

    def get(self, value: Any, copy: bool = True) -> list[Any]:
        """Copies of this host's items."""

        def local(array: jax.Array) -> np.ndarray:
            shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
            return np.concatenate([shard.data for shard in shards])

        leaves, structure = jax.tree.flatten(jax.tree.map(local, value))
        n_items = len(leaves[0])
        return [
            jax.tree.unflatten(structure, [leaf[i, ...] for leaf in leaves]) for i in range(n_items)
        ]

    def _shard(self, function: Callable[..., Any]) -> Callable[..., Any]:
        split = self._sharding(AXIS)
        specs = PartitionSpec(), split.spec
        return jax.shard_map(
            function, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
        )


class LanesTogether(Stacked):
    """The accelerator path: lanes are vectorised on each device, and never communicate."""

    @property
    def obstacle_to_kernel(self) -> str:
        """It takes one lane at a time."""
        return "the kernel is for CPU threads, and devices puts the chains side by side"

    def put_lanes(self, lanes: Sequence[Lane]) -> tuple[Any, Any]:
        """An array that all the lanes hold is put only once."""
        differs = jax.tree.map(lambda first, *rest: any(a is not first for a in rest), *lanes)
        differs = eqx.tree_at(lambda lane: lane.seed, differs, True)
        shared = self.put_shared(eqx.filter(lanes[0], differs, inverse=True))
        return shared, self.put([eqx.filter(lane, differs) for lane in lanes])

    def spread(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`vmap` within `shard_map`."""
        return self._shard(jax.vmap(function, (None, 0)))


class RowsApart(Stacked):
    """One lane, with a shard of the cells on each device and a copy of the trees on all."""

    @property
    def obstacle_to_kernel(self) -> str:
        """It cannot add sums over devices."""
        return "the kernel needs all the rows on one device, and shard_rows splits them"

    @property
    def axis_name(self) -> str | None:
        """The axis over which leaf sums are added."""
        return AXIS

    def spread(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`shard_map` with one item per device."""

        def one(shared: Any, item: Any) -> Any:
            result = function(shared, jax.tree.map(lambda part: part[0], item))
            return jax.tree.map(lambda part: part[None], result)

        return self._shard(one)


def choose_placement(devices: Any, shard_rows: bool) -> Placement:
    """Threads on a CPU unless several devices are asked for; otherwise all the devices."""
    refuse_fork()
    given = devices is not None
    if not given:
        devices = jax.devices() if shard_rows else jax.local_devices()
    devices = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    real = all(isinstance(device, jax.Device) for device in devices)
    if not real or len({d.platform for d in devices}) != 1 or len(set(devices)) < len(devices):
        raise ValueError(
            "devices must be distinct JAX devices of one kind, such as jax.devices(); got "
            f"{devices!r}."
        )
    if shard_rows:
        return RowsApart(devices, xla_on(devices[0]))
    if any(device.process_index != jax.process_index() for device in devices):
        raise ValueError("devices names other hosts' devices. Set shard_rows=True to use them.")
    if devices[0].platform == "cpu" and not (given and len(devices) > 1):
        return Placement(devices[:1])
    # Several CPUs run a GPU's code, so that they can test it.
    return LanesTogether(devices, Tpu if devices[0].platform == "tpu" else Gpu)

"""Where a fit runs, and on which engine."""

from dataclasses import replace
from typing import NamedTuple

import jax

from tsbart_jax import _native
from tsbart_jax._engines.accelerator import Gpu
from tsbart_jax._engines.choice import Choice, choose_engine
from tsbart_jax._planning.settings import Settings
from tsbart_jax._running.job import Job
from tsbart_jax._running.placement import Placement, choose_placement

# A GPU launches about 2,400 kernels in a sweep, however small the data. On paper that takes as long
# as two cores take over this many cells, if each chain counts for FIXED_CELLS more than it has.
FILLS_A_GPU, FIXED_CELLS = 60_000, 6_000


class Devices(NamedTuple):
    """Where a fit runs, how many hosts share its rows, and in how many shards this one has them."""

    placement: Placement
    choice: Choice
    n_hosts: int = 1
    n_shards: int = 1


def resolve_devices(settings: Settings) -> Devices:
    """From `devices`, `shard_rows` and `engine`."""
    placement = choose_placement(settings.devices, settings.shard_rows)
    choice = choose_engine(settings.engine, placement.engine, placement.obstacle_to_kernel)
    if not settings.shard_rows:
        return Devices(replace(placement, engine=choice.engine), choice)
    owners = [device.process_index for device in placement.devices]
    if set(owners) != {jax.process_index()} and len(set(owners)) != jax.process_count():
        raise ValueError("devices must include every host's devices, or only this host's.")
    return Devices(placement, choice, len(set(owners)), owners.count(jax.process_index()))


def suited_to(job: Job, settings: Settings, where: Devices) -> Devices:
    """The CPU's kernel in place of a GPU that the job could not fill, unless the user chose one."""
    chosen = settings.devices is not None or settings.shard_rows or settings.engine != "auto"
    if chosen or where.placement.engine is not Gpu or not _native.kernel():
        return where
    size = sum(
        len(candidate.chains) * (job.problems[candidate.problem].shards[0].n_cells + FIXED_CELLS)
        for candidate in job.candidates
    )
    if size >= FILLS_A_GPU:
        return where
    engine, reason = choose_engine("auto")
    reason += ", since the job is too small to fill the GPU. devices=jax.devices() runs it there"
    return Devices(
        Placement((jax.local_devices(backend="cpu")[0],), engine), Choice(engine, reason)
    )

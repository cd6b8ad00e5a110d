"""Where a fit runs, and on which engine."""

from dataclasses import replace
from typing import NamedTuple

import jax

from tsbart_jax._engines.choice import Choice, choose_engine
from tsbart_jax._planning.settings import Settings
from tsbart_jax._running.placement import Placement, choose_placement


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

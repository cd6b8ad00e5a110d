"""Agreement between the hosts that share a fit's rows."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.experimental import multihost_utils


@dataclass(frozen=True)
class Peers:
    """This process among `n_hosts`, holding `n_shards` of the shards."""

    n_hosts: int = 1
    n_shards: int = 1

    def gather(self, summary: Any) -> list[Any]:
        """Every host's summary, in the same order everywhere. Arrays arrive as lists."""
        if self.n_hosts == 1:
            return [summary]
        text = json.dumps(summary, default=lambda value: value.tolist()).encode()
        sizes = multihost_utils.process_allgather(np.int32(len(text)))
        padded = np.frombuffer(text.ljust(int(sizes.max())), np.uint8)
        return [json.loads(row.tobytes()) for row in multihost_utils.process_allgather(padded)]

    def sum(self, values: Any) -> Any:
        """The total over hosts, in float64."""
        return np.sum(self.gather(values), axis=0, dtype=np.float64)

    def max(self, values: Any) -> Any:
        """The largest over hosts."""
        return np.max(self.gather(values), axis=0)

    def union(self, values: list[Any]) -> list[Any]:
        """The sorted distinct values of all hosts."""
        return sorted({value for part in self.gather(values) for value in part})


ALONE = Peers()

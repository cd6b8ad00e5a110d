"""Totals over all the training rows, when `shard_rows` spreads them over several hosts.

On one host each function here simply returns its argument, so a reader who fits on one machine can
take `hosts.total(x)` for x. Every host must make the same calls in the same order.
"""

import contextlib
import json
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
from jax.experimental import multihost_utils

_N_HOSTS = ContextVar("hosts", default=1)


@contextlib.contextmanager
def sharing_rows(n_hosts: int) -> Iterator[None]:
    """Within it, this thread's rows are one part of a table that so many hosts share."""
    token = _N_HOSTS.set(n_hosts)
    try:
        yield
    finally:
        _N_HOSTS.reset(token)


def count() -> int:
    """How many share the rows."""
    return _N_HOSTS.get()


def require_one(what: str, remedy: str) -> None:
    """Refuse something that needs all the rows in one place."""
    if count() > 1:
        raise ValueError(f"{what} does not work across hosts. {remedy}")


def gather(summary: Any) -> list[Any]:
    """Every host's summary, in the same order everywhere. Arrays arrive as lists."""
    if count() == 1:
        return [summary]
    text = json.dumps(summary, default=lambda value: value.tolist()).encode()
    sizes = multihost_utils.process_allgather(np.int32(len(text)))
    padded = np.frombuffer(text.ljust(int(sizes.max())), np.uint8)
    return [json.loads(row.tobytes()) for row in multihost_utils.process_allgather(padded)]


def total(values: Any) -> Any:
    """The sum over hosts, in float64."""
    return np.sum(gather(values), axis=0, dtype=np.float64)


def largest(values: Any) -> Any:
    """The maximum over hosts."""
    return np.max(gather(values), axis=0)


def union(values: list[Any]) -> list[Any]:
    """The sorted distinct values of all hosts."""
    return sorted({value for part in gather(values) for value in part})

"""One of two hosts on loopback: `python -m tests.running.host PORT NUMBER PATH`."""

import os
import sys

import jax

from tests.tables import covariates, estimator, outcome
from tsbart_jax._running import batch

SETTINGS = {"n_warmup": 0, "n_draws": 4}
HEARTBEAT_SECONDS = 20


def table():
    """Sorted, so that neither host sees all the levels or the whole range."""
    return covariates().sort_values(["city", "age"])


if __name__ == "__main__":
    port, number, path = sys.argv[1], int(sys.argv[2]), sys.argv[3]
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        number,
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )
    X = table()[:35] if number == 0 else table()[35:]
    model = estimator(shard_rows=True, **SETTINGS).fit(X, outcome("regressor")[X.index])
    model.save(f"{path}{number}")
    if number == 1:
        batch.Batch.advance = lambda self: os._exit(9)
    model.sample_more(1000)

"""How many threads to use, and BLAS's own while we use them."""

import contextlib
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_limits

from tsbart_jax._checks import check_integer


def count_threads(n_jobs: int | None) -> int:
    """As in joblib, -1 is every core. Never more than the affinity mask allows."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    if n_jobs is None:
        return 1
    check_integer("n_jobs", n_jobs, -(2**31))
    if n_jobs == 0:
        raise ValueError("n_jobs must not be 0. Use 1 for one thread, or -1 for every core.")
    return max(1, min(cores, n_jobs if n_jobs > 0 else cores + 1 + n_jobs))


class _SerialBlas:
    """The limit is the whole process's, so of calls that overlap only the last may lift it.

    threadpoolctl lets only the thread that set a limit lift it, so a thread of its own does both.
    """

    def __init__(self) -> None:
        self._lock, self._n_users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._n_users:
                holder = self._limit.enter_context(ThreadPoolExecutor(1))
                limit = holder.submit(lambda: threadpool_limits(1, "blas").__enter__()).result()
                self._limit.callback(holder.submit, limit.__exit__, None, None, None)
            self._n_users += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users:
                    self._limit.close()


serial_blas = _SerialBlas()

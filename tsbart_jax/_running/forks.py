"""JAX's threads do not survive a fork, so a child that inherits its backend would hang in it."""

import os
import sys

_used_by: int | None = None  # the process in which JAX's backend started


def _note_use() -> None:
    """The user's own code may have started the backend, which only JAX itself can tell."""
    global _used_by
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    if _used_by is None and started:
        _used_by = os.getpid()


def forked() -> bool:
    """Whether this process inherited a running backend."""
    return _used_by not in (None, os.getpid())


def refuse_fork() -> None:
    """Call before any use of a device."""
    global _used_by
    if forked():
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang here. Start workers "
            "with multiprocessing.get_context('spawn') or 'forkserver', or with joblib. A fitted "
            "model can still predict here."
        )
    _used_by = os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_use)

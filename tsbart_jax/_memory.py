"""The machine's memory, against what a call will need."""

import os
from pathlib import Path

LIMIT_FILES = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def host_memory() -> int:
    """The machine's memory, or its container's limit. 64 GiB where the system does not say."""
    known = hasattr(os, "sysconf")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 2**36]
    for path in map(Path, LIMIT_FILES):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(*needs: dict[str, float]) -> None:
    """Refuse if the needs, in bytes and keyed by what would lower them, exceed the machine."""
    items = [item for part in needs for item in part.items()]
    total, limit = sum(size for _, size in items), host_memory()
    if total > limit:
        raise MemoryError(
            f"This needs about {total / 2**30:,.1f} GiB of memory, and the machine has "
            f"{limit / 2**30:,.1f} GiB. Lower {max(items, key=lambda item: item[1])[0]}."
        )

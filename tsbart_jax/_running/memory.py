"""What a job will need, estimated before anything is allocated."""

import os
from pathlib import Path

from tsbart_jax._running.chunk import CAPACITY
from tsbart_jax._running.job import Problem

TUNING_BUDGET = 2**29  # bytes of finished candidates' draws in memory; the rest wait on disk
LEAVES_PER_TREE = 3
LIMIT_FILES = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def host_memory() -> int:
    """The machine's memory, or its container's limit. 64 GiB where the system does not say."""
    known = hasattr(os, "sysconf")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 2**36]
    for path in map(Path, LIMIT_FILES):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(needs: dict[str, float]) -> None:
    """Refuse if the needs, in bytes and keyed by what would lower them, exceed the machine."""
    total, limit = sum(needs.values()), host_memory()
    if total > limit:
        raise MemoryError(
            f"This needs about {total / 2**30:,.1f} GiB of memory, and the machine has "
            f"{limit / 2**30:,.1f} GiB. Lower {max(needs, key=needs.__getitem__)}."
        )


def lane_needs(problem: Problem, rank: int) -> dict[str, float]:
    """One running lane. Cells that share a profile in a panel share their slot."""
    n_trees, shard = problem.n_trees, problem.shards[0]
    per_slot = 24.0 * rank**2 + CAPACITY * (8 * rank + 32)
    return {
        "n_trees, or the number of distinct rows": 2.0 * n_trees * shard.bins[0].size,
        "the size of grid, or the number of distinct rows": 100.0 * shard.n_cells,
        "kappa, n_trees or max_leaves": n_trees * (problem.max_leaves + 1) * per_slot,
    }


def draw_needs(n_draws: int, n_trees: int, rank: int) -> dict[str, float]:
    """All chains' kept forests, twice over while they are joined."""
    per_tree = 2.0 * LEAVES_PER_TREE * (4 * rank + 16)
    return {"n_draws, n_chains, n_trees or kappa": n_draws * (n_trees * per_tree + 1000)}

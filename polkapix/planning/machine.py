"""How much memory this process may really use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# By the controller that /proc/self/cgroup names: none in version 2, and `memory` in version 1.
_CONTROL_GROUPS = {
    "": ("sys/fs/cgroup", "memory.max"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


def local_memory_gb(root: Path = Path("/")) -> float:
    """The least that the machine, its control groups and a SLURM allocation allow."""
    limits = [psutil.virtual_memory().total, *_group_limits(root), _allocation()]
    return min(limit for limit in limits if limit) / 1e9


def _group_limits(root: Path) -> Iterator[int]:
    """The limit of any group above ours holds too. A container sees its own group at the top."""
    groups = dict.fromkeys(_CONTROL_GROUPS, "/")
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, (mount, name) in _CONTROL_GROUPS.items():
        own = Path(groups[controller].lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):
                yield int((root / mount / folder / name).read_text())


def _allocation() -> int:
    """0 outside an allocation, and in one that has a node's whole memory."""
    per_node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return 2**20 * (per_node or per_cpu * cpus)

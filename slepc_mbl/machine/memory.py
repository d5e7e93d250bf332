"""How much memory this process's node, and its job, can still give."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

# controller named in /proc/self/cgroup: mount point, limit, usage, reclaimable part of the usage
_HIERARCHIES = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "file"),
    "memory": (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_cache",
    ),
}


def cgroup_headrooms(root: Path = Path("/")) -> Iterator[int]:
    """The room under each cgroup limit above us: a batch job's limit is often on an ancestor."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        for controller in _HIERARCHIES.keys() & set(controllers.split(",")):
            mount, limit, usage, cache = _HIERARCHIES[controller]
            group = Path(path.lstrip("/"))
            for directory in (root / mount / ancestor for ancestor in (group, *group.parents)):
                with contextlib.suppress(OSError, ValueError):  # no such level, or "max"
                    room = int((directory / limit).read_text())
                    room -= int((directory / usage).read_text())
                    lines = (directory / "memory.stat").read_text().splitlines()
                    yield room + int(dict(line.split() for line in lines).get(cache, 0))


def available_bytes() -> int:
    return min([psutil.virtual_memory().available, *cgroup_headrooms()])

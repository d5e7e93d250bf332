"""The room that a job has, on its node and under its limits; and giving some back."""

from __future__ import annotations

import contextlib
import ctypes
import math
import mmap
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

_LIBC = ctypes.CDLL(None)
_UNLIMITED = 1 << 62  # version 1 of cgroups has a larger number for "max"

# controller named in /proc/self/cgroup: mount point, limit, usage, the cache in that usage, and
# the shared memory in that cache, which can't be reclaimed
_HIERARCHIES = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "file", "shmem"),
    "memory": (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_cache",
        "total_shmem",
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
            mount, limit, usage, cache, shared = _HIERARCHIES[controller]
            cgroup = Path(path.lstrip("/"))
            for directory in (root / mount / ancestor for ancestor in (cgroup, *cgroup.parents)):
                with contextlib.suppress(OSError, ValueError):  # no such level, or "max"
                    room = int((directory / limit).read_text())
                    if room > _UNLIMITED:  # the statistics are slow to read, beside a short chain
                        continue
                    room -= int((directory / usage).read_text())
                    lines = (directory / "memory.stat").read_text().splitlines()
                    sizes = {name: int(size) for name, size in map(str.split, lines)}
                    yield room + sizes.get(cache, 0) - sizes.get(shared, 0)


def available_bytes() -> int:
    return min([psutil.virtual_memory().available, *cgroup_headrooms()])


def address_room() -> float:
    """Under this process's own limits, which `ulimit -v` and `ulimit -d` set."""
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    if set(limits) == {resource.RLIM_INFINITY}:
        return math.inf
    held = psutil.Process().memory_info()
    rooms = zip(limits, (held.vms, getattr(held, "data", 0)), strict=True)
    return min(max(0, limit - used) for limit, used in rooms if limit != resource.RLIM_INFINITY)


def room_for_one_of(ranks: int) -> float:
    """For each of that many on this node."""
    return min(available_bytes() / ranks, address_room())


def discard(array: np.ndarray) -> None:
    """Give a contiguous array's pages back to the system. It stays usable, but loses its values."""
    first = -(-array.ctypes.data // mmap.PAGESIZE) * mmap.PAGESIZE
    last = (array.ctypes.data + array.nbytes) // mmap.PAGESIZE * mmap.PAGESIZE
    if last > first:
        _LIBC.madvise(ctypes.c_void_p(first), ctypes.c_size_t(last - first), mmap.MADV_DONTNEED)


def trim_heap() -> None:
    """Give freed memory back to the system, where the C library can."""
    getattr(_LIBC, "malloc_trim", int)(0)


class Machine(NamedTuple):
    ranks: int
    host_bytes: float  # free for each rank
    device_bytes: float
    max_index: int
    limits_whole_basis: bool  # older SLEPc indexes the global basis, not each rank's part
    ranks_on_a_gpu: int = 0
    most_rows: float = math.inf  # that the backend's kernels can count

"""Arrays that all ranks of a communicator on one node read and write in place."""

from __future__ import annotations

import shutil

import numpy as np
from mpi4py import MPI

from slepc_mbl.kernels.arrays import CACHE_LINE, align
from slepc_mbl.machine.launcher import ranks_on_this_node
from slepc_mbl.machine.ranks import place_on_node
from slepc_mbl.parallel.layout import Layout


def _shared_memory_fits(layout: Layout, size: int) -> bool:
    # Containers often have a tiny /dev/shm, and other groups of ranks need their share.
    groups = -(-ranks_on_this_node(MPI.COMM_WORLD.size) // layout.comm.size)
    try:
        return shutil.disk_usage("/dev/shm").free > 2 * groups * size
    except OSError:
        return False


def _has_shared_windows(comm: MPI.Intracomm) -> bool:
    """Some of Open MPI's components, such as UCX's, have none; and PETSc makes errors fatal."""
    trial = comm.Dup()
    trial.Set_errhandler(MPI.ERRORS_RETURN)
    try:
        window = MPI.Win.Allocate_shared(8 * (comm.rank == 0), 8, comm=trial)
        window.Set_errhandler(MPI.ERRORS_RETURN)
        try:
            works = len(window.Shared_query(0)[0]) >= 8
        finally:
            window.Free()
    except MPI.Exception:
        works = False
    trial.Free()
    return all(comm.allgather(works))


def can_share(layout: Layout, size: int) -> bool:
    """Collective. `size` is in bytes."""
    on_one_node = place_on_node(layout.comm)[1] == layout.comm.size
    fits = on_one_node and layout.compute_on_root(lambda: _shared_memory_fits(layout, size))
    return fits and _has_shared_windows(layout.comm)


class NodeMemory:
    def __init__(self, comm: MPI.Intracomm, count: int, size: int, dtype: np.dtype) -> None:
        self._comm, total = comm, count * (size + CACHE_LINE)
        held = total * dtype.itemsize if comm.rank == 0 else 0
        self._window = MPI.Win.Allocate_shared(held, dtype.itemsize, comm=comm)
        self._window.Lock_all(MPI.MODE_NOCHECK)
        memory = np.frombuffer(self._window.Shared_query(0)[0], dtype, count=total)
        self.arrays = [align(part, size) for part in np.split(memory, count)]

    def synchronize(self) -> None:
        self._window.Sync()
        self._comm.Barrier()
        self._window.Sync()

    def destroy(self) -> None:
        self._window.Unlock_all()
        self._window.Free()

"""The rows that a rank reads from other ranks: in place on one node, or else by PETSc's scatter.

The scatter only ever moves doubles, so a double may hold the bits of two single-precision numbers.
"""

from __future__ import annotations

import math
import shutil

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.kernels.arrays import CACHE_LINE, align
from slepc_mbl.machine.launcher import ranks_on_this_node
from slepc_mbl.machine.ranks import place_on_node
from slepc_mbl.parallel.layout import Layout

Reads = tuple[np.ndarray, np.ndarray]  # global rows, and the places that they are copied to


class Halo:
    """Every method is collective."""

    def __init__(self, source: PETSc.Vec, target: PETSc.Vec, reads: Reads) -> None:
        """A row is a block of `source`. `target` is this rank's own."""
        lanes, self._target = source.getBlockSize(), target
        rows, places = (
            PETSc.IS().createBlock(lanes, np.asarray(each, PETSc.IntType), PETSc.COMM_SELF)
            for each in reads
        )
        self._scatter = PETSc.Scatter().create(source, rows, target, places)
        rows.destroy()
        places.destroy()

    def fill(self, source: PETSc.Vec) -> PETSc.Vec:
        self._scatter.scatter(source, self._target)
        return self._target

    def destroy(self) -> None:
        self._scatter.destroy()


def as_vec(array: np.ndarray, doubles: int, comm: MPI.Intracomm = PETSc.COMM_SELF) -> PETSc.Vec:
    """A Vec on the array's memory, with that many doubles in a row. The caller destroys it."""
    entries = array.view(float)
    return PETSc.Vec().createWithArray(entries, (len(entries), PETSc.DECIDE), doubles, comm)


class ArrayHalo:
    """A halo between two host arrays, which may be parts of one. Every method is collective."""

    def __init__(
        self, comm: MPI.Intracomm, own: np.ndarray, target: np.ndarray, lanes: int, reads: Reads
    ) -> None:
        """A row has `lanes` entries. Global rows count through the ranks' `own` arrays."""
        doubles = lanes * own.itemsize // 8
        self._own, self._target = as_vec(own, doubles, comm), as_vec(target, doubles)
        self._halo = Halo(self._own, self._target, reads)

    def fill(self) -> None:
        self._halo.fill(self._own)

    def destroy(self) -> None:
        for owned in (self._halo, self._own, self._target):
            owned.destroy()


class RemoteRows:
    """Those of other ranks among some global rows."""

    def __init__(self, layout: Layout, rows: np.ndarray) -> None:
        """`rows` are ascending, and may include our own."""
        self._layout = layout
        self.rows = rows[~self._is_own(rows)]

    def _is_own(self, rows: np.ndarray) -> np.ndarray:
        return (self._layout.own.start <= rows) & (rows < self._layout.own.stop)

    def extended(self, own: np.ndarray) -> np.ndarray:
        """Collective. Whole numbers for each of our rows, followed by those for the remote rows."""
        count, comm = len(self.rows), self._layout.comm
        remote, lanes = np.empty((count, *own.shape[1:])), math.prod(own.shape[1:])
        if comm.size > 1:
            reads = self.rows, np.arange(count)
            halo = ArrayHalo(comm, own.astype(float).ravel(), remote.ravel(), lanes, reads)
            halo.fill()
            halo.destroy()
        return np.concatenate((own, remote.astype(own.dtype)))

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Of global rows in an extended array. It needs no other rank."""
        rows, layout = rows.astype(np.int64), self._layout
        elsewhere = layout.rows + self.rows.searchsorted(rows)
        return np.where(self._is_own(rows), rows - layout.first_row, elsewhere)


def _shared_memory_fits(layout: Layout, size: int) -> bool:
    # Containers often have a tiny /dev/shm, and other crews of ranks need their share.
    crews = -(-ranks_on_this_node(MPI.COMM_WORLD.size) // layout.comm.size)
    try:
        return shutil.disk_usage("/dev/shm").free > 2 * crews * size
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
    """Arrays that all ranks of a communicator on one node read and write in place."""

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

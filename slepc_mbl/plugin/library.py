"""The running PETSc: its database of options, its communicators and its end."""

from __future__ import annotations

import atexit
import ctypes
from collections.abc import Iterable
from functools import cache
from typing import TypeAlias

from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.errors import InputError
from slepc_mbl.plugin.build import require_mpi, require_real_double

_READ_AT_EXIT = (
    "options_",
    "log_",
    "memory_view",
    "malloc_",
    "objects_dump",
    "citations",
    "mpidump",
)


def all_options() -> dict[str, str]:
    """Names come in lower case and without the dash. A flag without a value maps to ""."""
    return {name.lower(): value or "" for name, value in PETSc.Options().getAll().items()}


def unused_options(names: Iterable[str]) -> list[str]:
    """Those that nobody has asked PETSc for so far."""
    petsc, unused = ctypes.CDLL(PETSc.__file__), []  # petsc4py wraps this call only from 3.23
    for name in names:
        used = ctypes.c_int(0)
        petsc.PetscOptionsUsed(None, name.encode(errors="replace"), ctypes.byref(used))
        if not used.value and not name.startswith(_READ_AT_EXIT):
            unused.append(name)
    return sorted(unused)


@cache
def finalize_before_python() -> None:
    """Old petsc4py destroys leftover objects after the interpreter, which their contexts need.

    Ranks that make no such object must call it too, or all wait for each other at exit.
    """
    if PETSc.Sys.getVersion() < (3, 20):
        atexit.register(PETSc._finalize)


Communicator: TypeAlias = MPI.Intracomm | PETSc.Comm | None


def as_mpi(comm: Communicator) -> MPI.Intracomm:
    require_real_double()
    require_mpi()
    finalize_before_python()
    comm = PETSc.COMM_WORLD if comm is None else comm
    comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm is {comm!r}. Pass a communicator of mpi4py or PETSc, or None.")
    return comm

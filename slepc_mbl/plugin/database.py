"""PETSc's own database of options."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable

from petsc4py import PETSc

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

"""Refuse a build of PETSc that we can't work with. None of this starts PETSc."""

from __future__ import annotations

import ctypes
from functools import cache

import numpy as np
from petsc4py.lib import ImportPETSc

from slepc_mbl.errors import InputError


def require_real_double() -> None:
    scalar = np.dtype(ImportPETSc().ScalarType)
    if scalar != np.float64:
        kind = "complex" if scalar.kind == "c" else "not double-precision"
        raise InputError(
            f"This PETSc is {kind} ({scalar}). Load a build with real, double-precision scalars, "
            "or make one with `run/setup --build`."
        )


@cache
def require_mpi() -> None:
    # Only PETSc's stand-in for MPI has this symbol. Its communicators would crash mpi4py.
    if hasattr(ctypes.CDLL(ImportPETSc().__file__), "Petsc_MPI_Init"):
        raise InputError(
            "This PETSc is serial: it was built without MPI, so ranks would run as independent "
            "copies. Load one with MPI, or make one with `run/setup --build`."
        )

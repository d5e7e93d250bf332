"""Keep PETSc objects with Python contexts from crashing an old petsc4py at exit."""

import atexit
from functools import cache

from petsc4py import PETSc


@cache
def finalize_before_python() -> None:
    """Old petsc4py destroys leftover objects after the interpreter, which their contexts need.

    Ranks that make no such object must call it too, or all wait for each other at exit.
    """
    if PETSc.Sys.getVersion() < (3, 20):
        atexit.register(PETSc._finalize)

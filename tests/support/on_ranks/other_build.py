"""The main job, with our PETSc made to look like a serial build, or one with other scalars."""

import ctypes
import sys

import numpy as np
import petsc4py
from petsc4py.lib import ImportPETSc

from slepc_mbl import run

build, PETSc = sys.argv.pop(1), ImportPETSc()
if build == "serial":
    ctypes.CDLL.Petsc_MPI_Init = None
else:
    PETSc.ScalarType = np.dtype(build).type
petsc4py.init = lambda _: sys.exit("PETSc was started")
sys.exit(run.main())

"""For scripts that run on a real GPU if there is one, and else on the stand-in."""

import os
import sys
import warnings

import petsc4py
from mpi4py import MPI

from cuda_stand_in.driver import Driver
from slepc_mbl.machine.gpus import count_gpus, petsc_defaults
from slepc_mbl.options.sources import as_arguments


def use_gpu(identity=0):
    """Call it before anything imports PETSc. Returns the driver and the loans, or two Nones."""
    if os.environ.get("REAL_GPU"):
        chosen = petsc_defaults(MPI.COMM_WORLD.rank, count_gpus())
        given = os.environ.get("PETSC_OPTIONS", "")
        petsc4py.init(
            [sys.argv[0], *as_arguments({k: v for k, v in chosen.items() if k not in given})]
        )
        driver = loans = None
    else:
        driver = Driver(identity)
        from cuda_stand_in.execution import Execution
        from cuda_stand_in.loans import Loans

        Execution(driver)
        loans = Loans(driver)
    warnings.filterwarnings(
        "error", module=".*", message=".*(Grid size|under-utilization|Host array)"
    )
    return driver, loans

"""The main job, where one rank runs out of memory in the middle of a solve."""

import sys

from mpi4py import MPI

from slepc_mbl import run
from slepc_mbl.parallel.blocks import Meter


def out_of_memory(*_):
    raise MemoryError


if MPI.COMM_WORLD.rank == int(sys.argv.pop(1)):
    Meter.count = out_of_memory
sys.exit(run.main())

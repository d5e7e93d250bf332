"""The main job, where three ranks count as many. Rank 0 fails if it is given a sample."""

import sys

from mpi4py import MPI

from slepc_mbl import run
from slepc_mbl.ensemble import plan, worker

plan._RANKS_FOR_A_WRITER = 3
if MPI.COMM_WORLD.rank == 0:
    worker.Worker._solve = None
sys.exit(run.main())

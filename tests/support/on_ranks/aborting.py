"""Run a script so that a failure on one rank ends all, instead of leaving them to wait."""

import runpy
import sys
import traceback

from mpi4py import MPI

try:
    runpy.run_path(sys.argv.pop(1), run_name="__main__")
except BaseException:
    traceback.print_exc()
    sys.stderr.flush()
    MPI.COMM_WORLD.Abort(1)

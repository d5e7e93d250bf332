import sys

import numerics
from mpi4py import MPI

for case in numerics.CASES:
    case(sys.argv[1])
if MPI.COMM_WORLD.rank == 0:
    print(len(numerics.CASES), "cases hold")

import sys

import numerics
from mpi4py import MPI

for case in numerics.CASES:
    case(sys.argv[1])
if sys.argv[1] == "chebyshev":
    numerics.hundreds_of_pairs()
if MPI.COMM_WORLD.rank == 0:
    print(len(numerics.CASES), "cases hold")

"""One sample in many short runs, each on another number of ranks."""

from itertools import cycle
from pathlib import Path

from forced_schemes import forced
from interruptions import NEV, one_run
from leapfrog_cases import assert_close_to_oracle
from mpi4py import MPI
from strategies import disordered, with_random_bonds

from slepc_mbl.storage.checkpoint import CheckpointFiles

world = MPI.COMM_WORLD
groups = {size: world.Split(world.rank < size) for size in (1, 2, 3)}
for scheme, chain, sizes in (
    ("chebyshev", disordered(12), (2, 3, 1)),
    ("extra single", disordered(12, 1), (2, 3, 1)),
    ("extra double", disordered(12), (3, 1, 2)),
    ("extra double", with_random_bonds(12, bipartite=True, extra=3)[0], (1, 3, 2)),
    ("extra double", disordered(13), (2, 3, 1)),
    ("relaxed extra double", disordered(12), (2, 3, 1)),
    ("extra double", with_random_bonds(12, extra=3)[0], (3, 2, 1)),
):
    with forced(scheme) as tried:
        for runs, size in enumerate(cycle(sizes)):
            sample = None
            if world.rank < size:
                sample, _ = one_run(chain, 10 + 25 * runs, 1e-5, groups[size])
            if world.bcast(sample is not None):
                break
    if world.rank == 0:
        assert runs >= 3 and len(tried) == 1, (scheme, runs, tried)
        assert_close_to_oracle(sample, chain, NEV)
        CheckpointFiles(Path("a.h5"), "sample").remove()
    world.Barrier()
if world.rank == 0:
    print("all went on")

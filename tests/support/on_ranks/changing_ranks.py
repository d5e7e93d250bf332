"""One sample in many short runs, each on another number of ranks."""

from itertools import cycle
from pathlib import Path

from forced_schemes import forced
from interruptions import NEV, one_run
from leapfrog_cases import assert_close_to_oracle
from mpi4py import MPI
from slice_sweep import watched_slices
from strategies import disordered, with_random_bonds

from slepc_mbl.storage.checkpoint import CheckpointFiles

world = MPI.COMM_WORLD
groups = {size: world.Split(world.rank < size) for size in (1, 2, 3)}


def check_in_runs(chain, sizes, nev=NEV):
    for runs, size in enumerate(cycle(sizes)):
        sample = None
        if world.rank < size:
            sample, _ = one_run(chain, 10 + 25 * runs, 1e-5, groups[size], nev=nev)
        if world.bcast(sample is not None):
            break
    if world.rank == 0:
        assert runs >= 3
        assert_close_to_oracle(sample, chain, nev)
        CheckpointFiles(Path("a.h5"), "sample").remove()
    world.Barrier()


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
        check_in_runs(chain, sizes)
    assert world.rank > 0 or len(tried) == 1, (scheme, tried)
with watched_slices(fewest=48):
    check_in_runs(disordered(12), (2, 3, 1), nev=150)
if world.rank == 0:
    print("all went on")

"""The leapfrog with its waves split over teams, and with its rows split within a team."""

from itertools import product

from forced_schemes import forced
from leapfrog_cases import assert_close_to_oracle, check_steps
from mpi4py import MPI
from slice_sweep import watched_slices
from strategies import disordered

import slepc_mbl
from slepc_mbl.model.bonds import chain_bonds
from slepc_mbl.parallel import halo, layout


def check(name, chain):
    with forced(name) as tried:
        sample = slepc_mbl.solve(chain, 8, solver="chebyshev", tol=1e-5)
    assert len(tried) == 1, tried
    if MPI.COMM_WORLD.rank == 0:
        assert_close_to_oracle(sample, chain, 8)


ring, open_chain = disordered(12, 1), disordered(12, 2, boundary="open", sz=1)
check("extra single", ring)
check("extra double", open_chain)
check("relaxed plain single", ring)
check("extra double", disordered(13, 1, sz=1.5))
with watched_slices(fewest=48) as parts:
    sliced = slepc_mbl.solve(ring, 100, solver="chebyshev", tol=1e-5)
assert len(parts) >= 3
assert_close_to_oracle(sliced, ring, 100)
layout._MOST_TEAMS = MPI.COMM_WORLD.size // 2
check("extra double", ring)
halo._shared_memory_fits = lambda *_: False  # as between nodes
check("extra single", ring)
check("plain double", open_chain)
check("relaxed extra double", open_chain)
frustrated = disordered(10, couplings=chain_bonds(10, "periodic", 0.7, 0.6, 0.3))
for chain, relaxed in product((disordered(11), frustrated), (False, True)):
    check_steps(chain, "f8", 0.2, 0.9, MPI.COMM_WORLD, relaxed)
if MPI.COMM_WORLD.rank == 0:
    print("schemes agree")

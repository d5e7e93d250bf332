"""The last rank differs from the others in one thing at a time."""

from contextlib import nullcontext

import pytest
from mpi4py import MPI
from numerics import option
from strategies import disordered

from slepc_mbl import Chain, hamiltonian, solve

world = MPI.COMM_WORLD
odd = world.rank == world.size - 1
chain = disordered(6)

for other, phrase in (
    (disordered(6, seed=1), "disagree on fields"),
    (disordered(7), "disagree on fields, sz"),
    (disordered(6, boundary="open"), "disagree on boundary"),
    (disordered(6, delta=0.5), "disagree on delta"),
    (disordered(6, sz=1), "disagree on sz"),
    (disordered(6, couplings=[(0, 1, 2)]), "disagree on couplings"),
    (chain.fields, "On rank 2: .* takes a Chain"),
):
    for function in (solve, hamiltonian):
        with pytest.raises(ValueError, match=phrase):
            function(other if odd else chain)

for name, value in (("nev", 3), ("epsilon", 0.1), ("solver", "sinvert"), ("tol", 1e-5)):
    with pytest.raises(ValueError, match=f"disagree on {name}"):
        solve(chain, **{name: value} if odd else {})
with pytest.raises(ValueError, match=r"On rank 2: -eps_nev 0"):
    solve(chain, nev=0 if odd else 3)
with pytest.raises(ValueError, match="the function called"):
    (hamiltonian if odd else solve)(chain)
for name, value in (("eps_target", 1), ("st_pc_type", "none"), ("mbl_observables", "all")):
    with option(name, value) if odd else nullcontext(), pytest.raises(ValueError, match="disagree"):
        solve(chain)

assert len(solve(Chain([-0.0 if odd else 0.0, 1, 2.5, 4.1]), nev=2).energies) == 2
world.Barrier()
if world.rank == 0:
    print("all refused")

"""Every way in which a sample is spread over ranks, against the oracle."""

import warnings

import numpy as np
from mpi4py import MPI
from numerics import option
from oracle import Oracle, assert_matches_oracle
from strategies import disordered

import slepc_mbl
from slepc_mbl.parallel import halo

world = MPI.COMM_WORLD
warnings.simplefilter("ignore", UserWarning)

for kind in ("shell", "aij"):
    # The last two have fewer rows than there are ranks.
    for chain in (
        disordered(14),
        disordered(13, boundary="open"),
        disordered(2),
        disordered(4, sz=2),
    ):
        with option("mbl_mat_type", kind):
            matrix = slepc_mbl.hamiltonian(chain)
        whole = np.random.default_rng(0).normal(size=chain.dimension)
        rows = slice(*matrix.getOwnershipRange())
        x, y = matrix.createVecs()
        x.array = whole[rows]
        matrix.mult(x, y)
        np.testing.assert_allclose(y.array, (Oracle.of(chain).sparse @ whole)[rows], atol=1e-12)
        assert y.getLocalSize() <= chain.dimension / world.size + 252  # the longest segment
        for owned in (x, y, matrix):
            owned.destroy()

chain = disordered(12)
with option("mbl_observables", "all"):
    alone = slepc_mbl.solve(chain, 12, solver="chebyshev", comm=MPI.COMM_SELF)
    assert_matches_oracle(alone, Oracle.of(chain), 12)
    together = [slepc_mbl.solve(chain, 12, solver="chebyshev")]
    halo._shared_memory_fits = lambda *_: False  # as between nodes
    together.append(slepc_mbl.solve(chain, 12, solver="chebyshev"))
for sample in together:
    np.testing.assert_allclose(sample.energies, alone.energies, rtol=0, atol=1e-10)
    for name in ("entropy", "twist", "magnetization"):
        np.testing.assert_allclose(getattr(sample, name), getattr(alone, name), rtol=0, atol=1e-7)
    for name, values in alone.observables.items():
        # A logarithm of the smallest amplitudes magnifies their error.
        tolerance = 1e-4 if name == "kl_divergence" else 1e-7
        known = np.abs if name == "sz_matrix_elements" else np.asarray  # a vector's sign is free
        np.testing.assert_allclose(
            known(sample.observables[name]), known(values), rtol=0, atol=tolerance
        )

group = world.Split(world.rank % 2)
chain = disordered(8, seed=world.rank % 2)
assert_matches_oracle(slepc_mbl.solve(chain, 5, comm=group), Oracle.of(chain), 5)
world.Barrier()
if world.rank == 0:
    print("all agree")

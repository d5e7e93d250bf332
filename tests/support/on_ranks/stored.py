"""Other bonds and users' matrices, spread over ranks, against the oracle."""

import numpy as np
import pytest
from forced_schemes import forced
from matrix_sweep import MATRICES, assert_eigenpairs
from mpi4py import MPI
from numerics import option
from oracle import assert_matches_oracle
from petsc4py import PETSc
from scipy import sparse
from strategies import with_random_bonds

import slepc_mbl
from slepc_mbl.parallel import halo

world = MPI.COMM_WORLD


def spread(matrix):
    """Unevenly, and with no row on rank 1 of three."""
    n = matrix.shape[0]
    bounds = [0, *[n // 3] * (world.size - 1), n]
    rows = matrix.tocsr()[bounds[world.rank] : bounds[world.rank + 1]]
    sizes = ((rows.shape[0], n),) * 2
    return PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data))


def check_matrix(matrix, tol=1e-9):
    energies, ours = slepc_mbl.eigsh(spread(matrix), 6, 0.7, tol)
    vectors, levels = np.vstack(world.allgather(ours)), np.linalg.eigvalsh(matrix.toarray())
    assert_eigenpairs(matrix, energies, vectors, levels, 0.7, 6, tol)


random = np.random.default_rng(0)
graph, bipartite = MATRICES["graph"](random, 600), MATRICES["bipartite"](random, 700)
for matrix in (graph, MATRICES["graph"](random, 30), sparse.diags(random.normal(size=600))):
    check_matrix(matrix)
with forced("extra double") as tried:
    check_matrix(bipartite, 1e-5)
assert len(tried) == 1

lopsided = graph.tolil()
lopsided[599, 3] += 1e-6
with pytest.raises(ValueError, match="not symmetric"):
    slepc_mbl.eigsh(spread(lopsided))
lopsided[599, 599] = np.nan
with pytest.raises(ValueError, match="not finite"):
    slepc_mbl.eigsh(spread(lopsided))
with pytest.raises(ValueError, match="disagree on sigma"):
    slepc_mbl.eigsh(spread(graph), sigma=world.rank)

chain, oracle = with_random_bonds(13, bipartite=True, extra=3)
with forced("extra single") as tried:
    sample = slepc_mbl.solve(chain, 6, solver="chebyshev", tol=1e-5, vectors=True)
assert len(tried) == 1 and sample.basis.tolist() == oracle.states.tolist()
assert_eigenpairs(oracle.sparse, sample.energies, sample.vectors.T, oracle.levels(), None, 6, 1e-5)

halo._shared_memory_fits = lambda *_: False  # as between nodes
assert_matches_oracle(slepc_mbl.solve(chain, 6, solver="chebyshev"), oracle, 6)
chain, oracle = with_random_bonds(7, seed=1)
for kind in ("shell", "aij"):
    with option("mbl_mat_type", kind):
        assert_matches_oracle(slepc_mbl.solve(chain, 2), oracle, 2)
if world.rank == 0:
    print("stored matrices agree")

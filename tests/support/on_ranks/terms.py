"""Each kind of sector, by each solver, with every extra."""

import numpy as np
import pytest
from mpi4py import MPI
from oracle import assert_matches_oracle
from petsc4py import PETSc
from random_terms import random_model

import slepc_mbl

PETSc.Options().setValue("mbl_observables", "all")
for L, kind, solver in (
    (10, "all", "chebyshev"),
    (8, "odd", "sinvert"),
    (12, "sz", "chebyshev"),
    (5, "even", "chebyshev"),
):
    model, oracle = random_model(L, kind)
    sample = slepc_mbl.solve(model, 3, solver=solver, vectors=True)
    assert_matches_oracle(sample, oracle, 3)
    assert sample.basis.tolist() == oracle.states.tolist()
    for name, expected in oracle.newer_extras(sample.vectors).items():
        np.testing.assert_allclose(sample.observables[name], expected, atol=1e-10, err_msg=name)
    profile = [[oracle.entropy(vector, cut) for cut in range(1, L)] for vector in sample.vectors]
    np.testing.assert_allclose(sample.observables["entropy_profile"], profile, atol=1e-10)
if MPI.COMM_WORLD.size > 1:
    with pytest.raises(ValueError, match="disagree on terms"):
        slepc_mbl.solve(slepc_mbl.Model(4, [("X", [0], 1.0 + MPI.COMM_WORLD.rank)]))
print("terms match")

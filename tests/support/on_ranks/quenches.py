"""Both kinds of operator and both methods, from a product state and from a complex vector."""

import numpy as np
import pytest
from mpi4py import MPI
from oracle import Oracle, assert_quench_matches
from random_terms import random_model
from strategies import disordered

from slepc_mbl import evolve

ring, random = disordered(12), np.random.default_rng(0)
cases = [
    ("chebyshev", ring, Oracle.of(ring), "101010101010"),
    ("chebyshev", *random_model(11, "odd"), "11010001010"),
    ("dense", *random_model(6, "all"), "110100"),
    ("dense", *random_model(2, "all", extra=0), "10"),
]
for method, model, oracle, spins in cases:
    vector = random.normal(size=(model.dimension, 2)) @ [1, 1j]
    for initial in (spins, vector / np.linalg.norm(vector)):
        quench = evolve(model, [3, 0, 0.01, 50, 3], initial, vectors=True)
        assert quench.method == method
        assert_quench_matches(quench, oracle, initial)
if MPI.COMM_WORLD.size > 1:
    with pytest.raises(ValueError, match="disagree on times"):
        evolve(ring, [MPI.COMM_WORLD.rank])
print("quenches match")

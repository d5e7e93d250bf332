"""A stored matrix."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy import sparse

from slepc_mbl.kernels.updates import Step
from slepc_mbl.operators.stored import StoredOperator
from slepc_mbl.operators.user_matrix import find_halves

pytestmark = pytest.mark.petsc


@given(
    st.integers(0, 99), st.integers(1, 3000), st.sampled_from([1, 4]), st.sampled_from([1, 9, 0])
)
def test_stored_step_matches_scipy(seed, n, lanes, distinct_values):
    random = np.random.default_rng(seed)
    rows = sparse.csr_matrix(
        (random.normal(size=4 * n), random.integers(n, size=(2, 4 * n))), (n, n)
    )
    if distinct_values:
        rows += sparse.eye(n, k=min(3, n - 1)) + sparse.eye(n, k=-(n // 2))  # these make runs
        rows.data = random.integers(1, 1 + distinct_values, rows.nnz) / 3
    step = StoredOperator.from_rows(MPI.COMM_SELF, rows).cpu_step(lanes).step
    x, old, extra = random.normal(size=(3, n, lanes))
    for subtract, weight in ((False, 0.0), (True, 0.0), (False, 0.6), (True, 0.6)):
        out = old.copy() if subtract else np.full_like(old, np.nan)
        step(x.ravel(), x.ravel(), out.ravel(), extra.ravel(), *Step(0.3, 1.7, subtract, weight))
        expected = 1.7 * (rows @ x - 0.3 * x) - subtract * old + weight * extra
        np.testing.assert_allclose(out, expected, rtol=0, atol=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(0, 30))
def test_halves_are_found_just_where_they_exist(seed, n, edges):
    graph = np.zeros((n, n))
    graph[tuple(np.random.default_rng(seed).integers(n, size=(2, edges)))] = 1
    graph += graph.T
    halves = find_halves(StoredOperator.from_rows(MPI.COMM_SELF, sparse.csr_matrix(graph)))
    np.fill_diagonal(graph, 0)
    levels = np.linalg.eigvalsh(graph)
    assert (halves is not None) == np.allclose(levels, -levels[::-1])
    assert halves is None or not graph[halves[:, None] == halves].any()

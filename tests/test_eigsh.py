import inspect
import re
import runpy
from types import SimpleNamespace

import matrix_sweep
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import ROOT, on_ranks, slow
from matrix_sweep import MATRICES, assert_eigenpairs
from mpi4py import MPI
from oracle import RAISE, SZ, at_site
from petsc4py import PETSc
from schemes import LEAPFROGS, forced
from scipy import sparse
from scipy.sparse import linalg
from strategies import disordered

import slepc_mbl
from slepc_mbl import eigsh
from slepc_mbl.kernels.step import Step
from slepc_mbl.parallel.bipartition import find_halves
from slepc_mbl.parallel.device import CPU
from slepc_mbl.parallel.stored_layout import StoredLayout

pytestmark = pytest.mark.petsc


def example(kind="graph", n=600):
    matrix = MATRICES[kind](np.random.default_rng(0), n).tocsr()
    return matrix, np.linalg.eigvalsh(matrix.toarray())


def as_petsc(matrix, kind):
    aij = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    aij.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return aij.convert(kind, PETSc.Mat())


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
    step = CPU.bind(StoredLayout.from_rows(MPI.COMM_SELF, rows).tables(), lanes)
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
    halves = find_halves(StoredLayout.from_rows(MPI.COMM_SELF, sparse.csr_matrix(graph)))
    np.fill_diagonal(graph, 0)
    levels = np.linalg.eigvalsh(graph)
    assert (halves is not None) == np.allclose(levels, -levels[::-1])
    assert halves is None or not graph[halves[:, None] == halves].any()


@pytest.mark.parametrize("seed", range(18))
def test_sweep(seed):
    matrix_sweep.check_problem(seed)


@pytest.mark.parametrize(
    "convert",
    [
        sparse.coo_matrix,
        sparse.csc_array,
        lambda matrix: matrix.toarray(),
        lambda matrix: SimpleNamespace(tocsr=matrix.copy),  # as QuSpin's Hamiltonians have
        *(lambda matrix, kind=kind: as_petsc(matrix, kind) for kind in ("aij", "sbaij", "dense")),
    ],
)
def test_every_kind_of_matrix(convert):
    matrix, levels = example()
    assert_eigenpairs(matrix, *eigsh(convert(matrix), 6, 0.4), levels, 0.4, 6)


@pytest.mark.parametrize(
    "matrix",
    [np.zeros((700, 700)), sparse.diags(np.arange(900.0) % 40), [[2]], np.ones((3, 3), bool)],
)
def test_matrices_that_need_no_iteration(matrix):
    dense = sparse.csr_matrix(matrix, dtype=float).toarray()
    k = min(len(dense), 30)
    assert_eigenpairs(dense, *eigsh(matrix, k, 7.2), np.linalg.eigvalsh(dense), 7.2, k)


@pytest.mark.parametrize(("size", "offset"), [(1e-150, 0), (1e150, 0), (1, 1e9)])
def test_any_scale_and_offset(size, offset, recwarn):
    matrix, levels = example()
    moved = size * matrix + offset * sparse.identity(600)
    energies, _ = eigsh(moved, 5, offset)
    expected = np.sort(levels[np.argsort(np.abs(levels))[:5]])
    np.testing.assert_allclose((energies - offset) / size, expected, atol=1e-10 + 1e-15 * offset)
    assert ["above tol" in str(each.message) for each in recwarn] == [True] * (size >= 1)


@pytest.mark.parametrize("name", LEAPFROGS)
def test_leapfrog_on_a_shuffled_bipartite_matrix(name):
    matrix, levels = example("bipartite", 1500)
    with forced(name) as tried:
        found = eigsh(matrix, 8, 0.7, tol=1e-5)
    assert len(tried) == 1
    assert_eigenpairs(matrix, *found, levels, 0.7, 8, tol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ({"A": 1j * np.eye(3)}, "complex"),
        ({"A": np.tri(3)}, "not symmetric"),
        ({"A": 1e-30 * sparse.eye(3, k=1)}, "not symmetric"),
        ({"A": np.ones((2, 3))}, "not square"),
        ({"A": np.ones(3)}, "not square"),
        ({"A": np.diag([1, np.nan])}, "not finite"),
        ({"A": sparse.diags([1, np.inf])}, "not finite"),
        ({"A": sparse.coo_matrix((4 * 10**8, 4 * 10**8)), "k": 1000}, "can't fit.*memory"),
        ({"A": linalg.aslinearoperator(np.eye(3))}, "entries"),
        ({"A": "shell"}, "-mbl_mat_type aij"),
        ({"k": 0}, "k is 0"),
        ({"sigma": 1j}, "sigma is"),
        ({"tol": -1}, "tol is"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, phrase):
    if isinstance(arguments.get("A"), str):
        arguments = {"A": slepc_mbl.hamiltonian(disordered(4))}
    with pytest.raises(ValueError, match=phrase):
        eigsh(**{"A": np.eye(3), "k": 1} | arguments)


@pytest.mark.parametrize("ranks", [slow(2), 3])
def test_stored_matrices_over_ranks(ranks):
    assert "stored matrices agree" in on_ranks("stored.py", ranks)


def run_example(name, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [name])
    names = runpy.run_path(str(ROOT / "docs" / name), run_name="__main__")
    return names, list(map(float, re.findall(r"= (\S+)", capsys.readouterr().out)))


def test_ising_example(monkeypatch, capsys):
    _, (r, entropy) = run_example("ising.py", monkeypatch, capsys)
    random, L = np.random.default_rng(0), 10
    couplings, fields = random.uniform(0.8, 1.2, L - 1), random.uniform(-3, 3, L)
    x, z = ([at_site(pauli, j + 1, L) for j in range(L)] for pauli in (RAISE + RAISE.T, 2 * SZ))
    H = sum(x) + sum(h * z[j] for j, h in enumerate(fields))
    H += sum(J * z[j] @ z[j + 1] for j, J in enumerate(couplings))
    levels, vectors = np.linalg.eigh(H.toarray())
    chosen = np.sort(np.argsort(np.abs(levels))[:50])
    gaps = np.diff(levels[chosen])
    assert r == pytest.approx(np.mean(np.exp(-np.abs(np.diff(np.log(gaps))))))
    halves = vectors.T[chosen].reshape(50, 32, 32)
    weights = np.linalg.eigvalsh(halves @ halves.swapaxes(1, 2)).clip(1e-300)
    assert entropy == pytest.approx(-(weights * np.log(weights)).sum() / 50)


def test_anderson_example(monkeypatch, capsys):
    names, (width, participation) = run_example("anderson.py", monkeypatch, capsys)
    waves = -2 * np.cos(2 * np.pi * np.arange(5) / 5)
    clean = np.sort(np.add.outer(np.add.outer(waves, waves), waves).ravel())
    np.testing.assert_allclose(np.linalg.eigvalsh(names["anderson_model"](5, 0).toarray()), clean)
    levels, vectors = np.linalg.eigh(names["anderson_model"](10).toarray())
    chosen = np.argsort(np.abs(levels))[:50]
    assert width == pytest.approx(np.ptp(levels[chosen]))
    assert participation == pytest.approx((vectors[:, chosen] ** 4).sum() / 50)


@pytest.mark.parametrize("name", ["Chain", "eigsh", "hamiltonian", "load", "solve"])
def test_every_parameter_is_documented(name):
    public = getattr(slepc_mbl, name)
    assert [
        p for p in inspect.signature(public).parameters if f" {p}: " not in public.__doc__
    ] == []

import inspect
import re
import runpy
from types import SimpleNamespace

import matrix_sweep
import numpy as np
import pytest
from forced_schemes import LEAPFROGS, forced
from launch import ROOT, on_ranks, slow
from matrix_sweep import MATRICES, assert_eigenpairs
from oracle import RAISE, SZ, at_site
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import linalg
from strategies import disordered

import slepc_mbl
from slepc_mbl import eigsh

pytestmark = pytest.mark.petsc


def example(kind="graph", n=600):
    matrix = MATRICES[kind](np.random.default_rng(0), n).tocsr()
    return matrix, np.linalg.eigvalsh(matrix.toarray())


def as_petsc(matrix, kind):
    aij = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    aij.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return aij.convert(kind, PETSc.Mat())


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

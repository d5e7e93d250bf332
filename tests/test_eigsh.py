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
from slepc_mbl import any_matrix, eigsh
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.solvers import dispatch

pytestmark = pytest.mark.petsc


def example(kind="graph", n=600):
    matrix = MATRICES[kind](np.random.default_rng(0), n).tocsr()
    return matrix, np.linalg.eigvalsh(matrix.toarray())


def as_petsc(matrix, kind):
    aij = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    aij.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return aij.convert(kind, PETSc.Mat())


@pytest.mark.parametrize("seed", range(27))
def test_sweep(seed):
    matrix_sweep.check_problem(seed)


@pytest.mark.parametrize(
    "convert",
    [
        sparse.coo_matrix,
        sparse.csc_array,
        lambda matrix: matrix.toarray(),
        lambda matrix: matrix.astype(complex),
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


def test_scipys_keywords():
    matrix, levels = example()
    ignored = {"which": "LM", "M": None, "v0": np.ones(600), "ncv": 12, "maxiter": 1e4}
    found = eigsh(matrix, 3, np.array(0.4), return_eigenvectors=False, **ignored)
    np.testing.assert_allclose(found, np.sort(levels[np.argsort(abs(levels - 0.4))[:3]]), 0, 1e-9)
    np.testing.assert_allclose(eigsh(matrix, 3, -1e300)[0], levels[:3], 0, 1e-9)


def test_single_precision_may_round_the_symmetry():
    matrix = example()[0].astype(np.float32)
    matrix.data[::3] = np.nextafter(matrix.data[::3], np.float32(np.inf))
    meant = (matrix.astype(float) + matrix.T) / 2
    assert_eigenpairs(meant, *eigsh(matrix, 4, 0.4), np.linalg.eigvalsh(meant.toarray()), 0.4, 4)


@pytest.mark.parametrize(("n", "repeats", "k"), [(40, 1, 50), (700, 1, 9), (200, 3, 7), (5, 4, 5)])
def test_complex_hermitian_matrices(n, repeats, k, recwarn):
    random = np.random.default_rng(n)
    upper = sparse.random(n, n, 4 / n, random_state=0, format="csr").astype(complex)
    upper.data *= np.exp(2j * np.pi * random.uniform(size=upper.nnz))
    matrix = sparse.block_diag(
        [upper + upper.conj().T + sparse.diags(random.normal(size=n))] * repeats
    )
    levels, (energies, vectors) = np.linalg.eigvalsh(matrix.toarray()), eigsh(matrix, k, 0.3)
    np.testing.assert_allclose(
        energies, np.sort(levels[np.argsort(abs(levels - 0.3))[:k]]), 0, 1e-9
    )
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(len(energies)), 0, 1e-9)
    assert np.linalg.norm(matrix @ vectors - vectors * energies, axis=0).max() <= 1e-9
    assert ["fewer than" in str(each.message) for each in recwarn] == [True] * (k > n * repeats)


def walled(side, penalty):
    """The Laplacian with fixed edges, and its lowest levels."""
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    wall = np.pad(np.zeros((side - 2,) * 2), 1, constant_values=penalty)
    modes = 2 - 2 * np.cos(np.pi * np.arange(1, side - 1) / (side - 1))
    lowest = np.sort(np.add.outer(modes, modes).ravel())
    return sparse.kronsum(line, line) + sparse.diags(wall.ravel()), lowest


@pytest.mark.parametrize("k", [1, 6])
@pytest.mark.parametrize(("side", "penalty"), [(12, 1e30), (30, 1e30), (30, 1e18), (12, 1e16)])
def test_levels_that_rounding_swamps_are_not_returned(side, penalty, k):
    with pytest.raises(slepc_mbl.ConvergenceError, match="undetermined"):
        eigsh(walled(side, penalty)[0], k, 0.0)


def test_a_milder_penalty_still_gives_the_levels(recwarn):
    matrix, lowest = walled(12, 1e9)
    np.testing.assert_allclose(eigsh(matrix, 6, 0.0)[0], lowest[:6], 0, 1e-5)


@pytest.fixture
def products(monkeypatch):
    meter = Meter()
    monkeypatch.setattr(any_matrix, "Meter", lambda: meter)
    return meter


@pytest.mark.parametrize(("sigma", "level"), [(0.0, 0), (2.3, 2)])
def test_a_few_vectors_of_a_large_multiplet_take_few_products(products, sigma, level):
    states = np.arange(1 << 12)
    flips = sum(sparse.csr_matrix((np.ones(1 << 12), (states, states ^ 1 << j))) for j in range(12))
    energies, vectors = eigsh(flips, 6, sigma)
    assert_eigenpairs(flips, energies, vectors, np.full(6, float(level)), sigma, 6)
    assert products.products < 20_000


def test_a_narrow_band_is_not_taken_for_a_multiplet():
    ring = sparse.diags([1.0, 1.0], [-1, 1], shape=(300, 300))
    matrix = sparse.kronsum(1e-3 * ring, sparse.diags([1.0, 1.0], [-1, 1], shape=(3, 3)))
    levels = np.linalg.eigvalsh(matrix.toarray())
    assert_eigenpairs(matrix, *eigsh(matrix, 4, 1e-4), levels, 1e-4, 4)


def test_lanczos_is_not_asked_for_the_levels_between_an_edge_and_the_target(monkeypatch):
    line = sparse.diags([1.0, 1.0], [-1, 1], shape=(400, 400))
    matrix = sparse.kronsum(line, sparse.csr_matrix([[0, 0.1], [0.1, 1000]]))
    monkeypatch.setattr(dispatch, "solve_edge", lambda _: pytest.fail("200 levels are in the way"))
    levels = np.linalg.eigvalsh(matrix.toarray())
    assert_eigenpairs(matrix, *eigsh(matrix, 5, 0.001), levels, 0.001, 5)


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
        ({"A": 1j * np.eye(3)}, "not Hermitian"),
        ({"A": np.float32([[0, 1], [1.001, 0]])}, "not symmetric"),
        ({"which": "SA"}, "sigma=-1e300"),
        ({"which": "LM"}, "other levels"),
        ({"M": np.eye(3)}, "generalized"),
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

"""Numbers of any size are taken, and each stated accuracy is true."""

import numpy as np
import pytest
from launch import python, refused, run, slow
from oracle import Oracle, TermsOracle, assert_matches_oracle, assert_nearest_levels
from random_terms import flux_ring, random_terms
from scipy import sparse
from strategies import disordered

from slepc_mbl import Model, eigsh, evolve, hamiltonian, solve
from slepc_mbl.solvers import dense

pytestmark = pytest.mark.petsc


@pytest.mark.parametrize("terms", [flux_ring(12, 0), flux_ring(8), random_terms(8, "sz")])
def test_couplings_in_hertz(terms):
    L, unit = 1 + max(max(sites) for _, sites, _ in terms), 6e9
    model, oracle = Model(L, [(*term, unit * v) for *term, v in terms]), TermsOracle(L, terms, 0)
    with pytest.warns(UserWarning, match="residual|tol"):
        sample = solve(model, 6)
    energies, vectors = oracle.nearest(6)
    np.testing.assert_allclose(sample.energies / unit, energies, rtol=0, atol=1e-11)
    np.testing.assert_allclose(sample.entropy, [*map(oracle.entropy, vectors)], rtol=0, atol=1e-7)
    quench = evolve(model, [2 / unit], vectors=True)
    exact = oracle.evolved(oracle.product_state(quench.initial), [2.0])
    assert np.linalg.norm(quench.vectors - exact) < 1e-9


@pytest.mark.parametrize("weak", [0, 3])
def test_any_bond_may_be_weak(weak):
    terms = [
        (pair, [j, j + 1], 1e-13 if j == weak else 1) for j in range(7) for pair in ("xx", "yy")
    ]
    terms += [("z", [j], np.cos(j**2)) for j in range(8)]
    assert_matches_oracle(solve(Model(8, terms), 4), TermsOracle(8, terms, 0), 4)


def test_the_errors_of_a_late_quench_are_a_bound():
    """The three terms sum to a number that no float holds, and the oracle's phase has 64 bits."""
    parts, times = [0.1, 0.2, 1 / 3], np.array([1e6, 1e10])
    model = Model(2, [*(("X", [0], each) for each in parts), ("Z", [1], 0.0)], sector="all")
    quench = evolve(model, times, "00", tol=1e-5, vectors=True)
    phases = times.astype(np.longdouble) * np.array(parts, np.longdouble).sum()
    exact = np.column_stack((np.cos(phases), -1j * np.sin(phases), 0 * phases, 0 * phases))
    assert np.all(np.abs(quench.vectors - exact).max(axis=1) <= quench.errors + 1e-19 * times)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_complex_matrices_scale_as_real_ones_do(scale):
    oracle = TermsOracle(12, flux_ring(12), 0)
    energies, _ = eigsh(scale * oracle.sparse, 5, 0.0)
    assert_nearest_levels(energies / scale, oracle.levels(), 0.0, 5)


@pytest.mark.parametrize("dtype", ["f4", "c8", "f8"])
@pytest.mark.parametrize("diagonal", [0, 3e4, 1e15])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_one_triangle_is_refused_whatever_the_diagonal(dtype, diagonal, kind):
    matrix = np.diag(diagonal + np.arange(50.0)) + np.eye(50, k=1)
    with pytest.raises(ValueError, match=r"Hermitian|symmetric"):
        eigsh(kind(matrix.astype(dtype)), 3, 0.0)


def test_small_correlations_are_right_at_the_loose_tolerance():
    chain = disordered(12, 20, boundary="open")
    with pytest.warns(UserWarning, match="1e-0?9"):
        sample = solve(chain, 20, tol=1e-5, observables="transverse_correlations")
    oracle = Oracle.of(chain)
    exact = [oracle.transverse(vector, 0, 11) for vector in oracle.nearest(20)[1]]
    found = sample.observables["transverse_correlations"][:, 0, 11]
    np.testing.assert_allclose(found, exact, rtol=0.1, atol=1e-12)


def test_the_dense_solver_beyond_dsyevds_workspace(monkeypatch):
    assert 2 * dense.LARGEST_FOR_EVD**2 + 6 * dense.LARGEST_FOR_EVD + 1 < 2**31
    monkeypatch.setattr(dense, "LARGEST_FOR_EVD", 10)
    assert_matches_oracle(solve(chain := disordered(8), "all"), Oracle.of(chain), 70)


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda: Model(2, [("Z", [0], 10**400)]), "finite|large"),
        (lambda: Model(30, [("+-" * 30, [j // 2 for j in range(60)], 1)], sz=14), "limit"),
        (lambda: hamiltonian(Model(38, [("X", [j], 1.0) for j in range(38)])), "Lower L"),
    ],
)
def test_what_is_too_large_is_refused_at_once(call, phrase):
    with pytest.raises(ValueError, match=phrase):
        call()


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ("-mbl_model ising -mbl_L 40 -mbl_samples 10000000", "L = 40"),
        slow("-mbl_L 16 -eps_nev 4096 -mbl_observables all -mbl_dry_run", "2 GB"),
    ],
)
def test_the_plan_refuses_what_it_could_not_finish(options, phrase):
    refused(options, phrase)


@pytest.mark.slow
def test_a_quench_is_charged_the_memory_of_the_method_that_it_takes():
    limit = "import resource; resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2); "
    command = "import runpy; runpy.run_module('slepc_mbl.run', run_name='__main__')"
    options = "-eps_tol 1e-5 -mbl_L 16 -mbl_h 6 -mbl_times log:0.1:1e5:33 -mbl_dry_run"
    assert "chebyshev" in python(["-c", limit + command, *options.split()])


@pytest.mark.parametrize(
    ("options", "solver"),
    [("", "chebyshev"), ("-eps_ncv 120", "sinvert"), slow("-bv_type vecs", "sinvert")],
)
def test_the_default_is_the_block_solver_unless_an_option_needs_the_other(options, solver):
    assert f"by {solver}" in run(f"-mbl_L 14 -mbl_dry_run {options}")


def test_a_small_sector_with_a_huge_multiplet_goes_to_lapack():
    terms = [("-+X-+", [(j - 1) % 10] * 2 + [j] + [(j + 1) % 10] * 2, 1.0) for j in range(10)]
    with pytest.warns(UserWarning):
        sample = solve(Model(10, terms), 100, tol=1e-5)
    assert sample.method == "dense" and np.abs(sample.energies).max() < 1e-12

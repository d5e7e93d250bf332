"""Hard cases for both solvers. They run in the suite's own process, and again on 3 ranks."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from oracle import Oracle, assert_matches_oracle, assert_nearest_levels
from petsc4py import PETSc
from strategies import disordered

from slepc_mbl import Chain, ConvergenceError, solve
from slepc_mbl.solvers.block import schemes


@contextmanager
def option(name, value):
    PETSc.Options().setValue(name, value)
    try:
        yield
    finally:
        PETSc.Options().delValue(name)


def solved(chain, solver, nev, epsilon=0.5):
    """The sample and its notices, with the iterative solver even where LAPACK would be quicker."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as notices:
        patch.setattr(schemes, "LARGEST_DENSE", 0)
        warnings.simplefilter("always")
        sample = solve(chain, nev, epsilon, solver)
    return sample, " ".join(str(notice.message) for notice in notices)


def generic_chains(solver):
    for chain, epsilon in (
        (disordered(10), 0.5),
        (disordered(9, 5, boundary="open", delta=0.5, sz=-0.5), 0.3),
    ):
        sample, notices = solved(chain, solver, 8, epsilon)
        assert (sample.method, notices) == (solver, "")
        assert_matches_oracle(sample, Oracle.of(chain), 8, epsilon)


def target_on_a_level(solver):
    chain = disordered(9)
    levels = Oracle.of(chain).levels()
    for offset in (0, 1e-12, 1e-8):
        with option("eps_target", repr(float(levels[60] + offset))):
            sample, _ = solved(chain, solver, 7)
        assert_nearest_levels(sample.energies, levels, levels[60], 7)


def target_at_or_beyond_an_edge(solver):
    chain = disordered(9)
    levels = Oracle.of(chain).levels()
    for target, expected in ((-1e3, levels[:6]), (50, levels[-6:])):
        with option("eps_target", target):
            sample, notices = solved(chain, solver, 6)
        np.testing.assert_allclose(sample.energies, expected, rtol=0, atol=1e-10)
        assert "outside the spectrum" in notices
    sample, notices = solved(chain, solver, 6, epsilon=1)
    assert sample.method == {"sinvert": "sinvert", "chebyshev": "lanczos"}[solver]
    np.testing.assert_allclose(sample.energies, levels[-6:], rtol=0, atol=1e-10)
    assert notices == ""


def clean_ring_of_four(solver):
    sample, notices = solved(Chain(np.zeros(4)), solver, 50)
    np.testing.assert_allclose(sample.energies, [-2, -1, 0, 0, 0, 1], atol=1e-14)
    np.testing.assert_allclose(sample.gap_ratios, [1, np.nan, np.nan, np.nan])
    assert "all 6 are returned" in notices
    assert "r is undefined" in notices and "choice of basis" in notices


def every_copy_of_degenerate_levels(solver):
    for L, delta, nev, epsilon in ((8, 1, 12, 0.5), (10, 1, 9, 0.5), (8, 0, 22, 0.5), (8, 0, 9, 0)):
        chain = Chain(np.zeros(L), delta=delta)
        sample, notices = solved(chain, solver, nev, epsilon)
        assert sample.method != "dense" and "degenerate" in notices
        assert_nearest_levels(sample.energies, Oracle.of(chain).levels(), sample.target, nev)


def huge_fields(solver):
    for chain in (disordered(6, 1e6), disordered(9, 1e6)):
        sample, _ = solved(chain, solver, 10)
        assert np.all((sample.entropy >= 0) & (sample.entropy < 1e-6))
        assert sample.residuals.max() <= 1e-9
        assert_nearest_levels(sample.energies, Oracle.of(chain).levels(), sample.target, 10, 1e-8)


def tiny_sectors(solver):
    for chain in (disordered(2), disordered(2, boundary="open"), disordered(7, sz=3.5)):
        assert_matches_oracle(solved(chain, solver, 50)[0], Oracle.of(chain), 50)


def one_spin_up_of_forty(solver):
    chain = disordered(40, sz=-19)
    hopping = (np.eye(40, k=1) + np.eye(40, k=39)) / 2
    matrix = hopping + hopping.T + np.diag(9 + chain.fields.sum() / 2 - chain.fields)
    levels, vectors = np.linalg.eigh(matrix)
    for nev in (5, 40):
        sample, _ = solved(chain, solver, nev)
        assert_nearest_levels(sample.energies, levels, (levels[0] + levels[-1]) / 2, nev)
    np.testing.assert_allclose(sample.magnetization, vectors.T**2 - 0.5, atol=1e-9)
    left = np.clip((vectors[:20] ** 2).sum(axis=0), 1e-300, 1 - 1e-16)
    entropy = -left * np.log(left) - (1 - left) * np.log1p(-left)
    np.testing.assert_allclose(sample.entropy, entropy, atol=1e-9)


def one_or_two_pairs(solver):
    chain = disordered(8)
    for nev in (1, 2):
        sample, _ = solved(chain, solver, nev)
        assert_matches_oracle(sample, Oracle.of(chain), nev)
        assert sample.gap_ratios.shape == (0,)


def stopped_solver_names_its_option(solver):
    cases = {
        "sinvert": [("eps_max_it", 1, "EPS krylovschur"), ("st_ksp_max_it", 5, "KSP minres")],
        "chebyshev": [("eps_max_it", 1, "block solver")],
    }
    for name, value, who in cases[solver]:
        with option(name, value), pytest.raises(ConvergenceError, match=f"{who}.*Raise -{name}"):
            solved(disordered(9), solver, 20)


def unreachable_tolerance_fails(solver):
    with option("eps_tol", "1e-15"), pytest.raises(ConvergenceError, match="raise -eps_tol"):
        solved(disordered(8, 1000), solver, 4, epsilon=0.1)


def hundreds_of_pairs():
    """For the block solver alone."""
    chain = disordered(12)
    assert_matches_oracle(solved(chain, "chebyshev", 200)[0], Oracle.of(chain), 200)


CASES = (
    generic_chains,
    target_on_a_level,
    target_at_or_beyond_an_edge,
    clean_ring_of_four,
    every_copy_of_degenerate_levels,
    huge_fields,
    tiny_sectors,
    one_spin_up_of_forty,
    one_or_two_pairs,
    stopped_solver_names_its_option,
    unreachable_tolerance_fails,
)

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from oracle import Oracle
from strategies import disordered, with_random_bonds

from slepc_mbl.backends.cpu import CPU
from slepc_mbl.operators.spins import operator_of
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.basis import Basis
from slepc_mbl.solvers.problem import Problem
from slepc_mbl.solvers.ritz import rayleigh_ritz

pytestmark = pytest.mark.petsc
COUNT, PANEL = 96, 24
BAND = Band(1.5, 1.6, 0.1, levels=8, density=1, reach=1, slope=1)  # the basis has to outgrow it


def problem_of(chain):
    return Problem(operator_of(chain, MPI.COMM_SELF), Request(nev=1), CPU, Meter())


@settings(max_examples=12)
@given(st.integers(0, 99), st.floats(1, 20), st.sampled_from([None, 1, 2, 3]))
def test_nearly_dependent_snapshots_give_a_sound_basis_of_their_span(seed, decades, restored_at):
    random = np.random.default_rng(seed)
    mixes = random.normal(size=(COUNT, COUNT)) * np.logspace(0, -decades, COUNT)
    snapshots = mixes @ random.normal(size=(COUNT, 252))
    snapshots /= np.linalg.norm(snapshots, axis=1, keepdims=True)
    triangle = np.linalg.qr(snapshots.T, mode="r")
    with problem_of(disordered(10)) as problem:
        basis = Basis(problem, BAND, noise=0.0)
        for number, first in enumerate(range(0, COUNT, PANEL)):
            if number == restored_at:
                saved, basis = basis, Basis(problem, BAND, noise=0.0)
                basis.restore(saved.facts(), iter(saved.vectors))
            new = slice(first, first + PANEL)
            assert basis.add([snapshots[new][:2]], PANEL) is None
            novelty = basis.add([snapshots[new][2:]], PANEL)
            assert novelty == pytest.approx(np.linalg.norm(triangle[new, new]), 1e-3, 1e-12)
    span, sizes, _ = np.linalg.svd(basis.vectors.T, False)
    assert sizes[0] < 4 * sizes[-1]
    assert np.abs(snapshots - snapshots @ span @ span.T).max() < 1e-13


@pytest.mark.parametrize("noise", [0.0, 1e-6])
@pytest.mark.parametrize("phase", [1, 1j])
def test_real_or_complex_mixes_of_levels_give_back_the_nearest_ones(noise, phase):
    chain, random = disordered(10), np.random.default_rng(0)
    levels, vectors = Oracle.of(chain).nearest(130)
    snapshots = (random.normal(size=(144, 130)) + phase * random.normal(size=(144, 130))) @ vectors
    with problem_of(chain) as problem:
        problem.sigma, basis = levels[60], Basis(problem, BAND, noise)
        for sheaf in np.split(snapshots, 6):
            basis.add([sheaf], PANEL)
        squares, nearest = basis.nearest(9)
        pairs = rayleigh_ritz(problem, nearest)
    wanted = levels[np.argsort(abs(levels - levels[60]))[: len(squares)]]
    np.testing.assert_allclose(squares, (wanted - levels[60]) ** 2, rtol=0, atol=1e-9)
    np.testing.assert_allclose(pairs.energies, np.sort(wanted), rtol=0, atol=1e-12)
    assert len(squares) >= 9 and pairs.residuals.max() < 1e-7


@pytest.mark.parametrize(
    "chain",
    [
        disordered(12),
        disordered(10, 0, delta=-1),
        disordered(11, 1e-7, delta=0),
        disordered(12, 100, boundary="open"),
        disordered(9, sz=3.5),
        with_random_bonds(11, extra=8)[0],
    ],
)
def test_three_vectors_find_the_edges(chain):
    with problem_of(chain) as problem:
        tolerance = 1e-12 * problem.operator.norm_bound
        found = problem.extreme_levels(problem.operator, tolerance, Meter())
    np.testing.assert_allclose(found, Oracle.of(chain).levels()[[0, -1]], 0, 2 * tolerance)

"""Relaxed steps, which go beyond the plain leapfrog's bound of stability."""

import numpy as np
import pytest
from forced_schemes import forced
from leapfrog_cases import assert_close_to_oracle
from mpi4py import MPI
from oracle import Oracle
from strategies import disordered

from slepc_mbl import solve
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.model.bonds import chain_bonds
from slepc_mbl.operators.spins import operator_of
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.solvers.block import ladder, leapfrog, leapfrog_scheme
from slepc_mbl.solvers.block.leapfrog import RELAXATIONS, LeapfrogSettings
from slepc_mbl.solvers.block.leapfrog_scheme import LeapfrogScheme
from slepc_mbl.solvers.problem import Problem

pytestmark = pytest.mark.petsc


def cycles_factor(turns):
    return np.prod([1 + each * (turns - 1) for each in RELAXATIONS], axis=0)


def test_a_cycle_amplifies_no_stable_mode_and_damps_slow_ones_only_at_fourth_order():
    phases = np.geomspace(1e-2, np.pi, 50)
    losses = 1 - abs(cycles_factor(np.exp(1j * phases)))
    assert np.all(losses > 0) and np.all(losses < 0.03 * phases**4)


def largest_growth(chain, step):
    """In a cycle, from the dense matrix of a double step with two copies of each row."""
    matrix = Oracle.of(chain).matrix()
    d, one = matrix.diagonal()[:, None], np.eye(2 * len(matrix))
    hopping, (a, b) = matrix - np.diag(d[:, 0]), np.split(one, 2)
    a = a - 2 * (hopping @ b + d * a) / (d - 1j / step)
    b = b - 2 * (hopping @ a + d * b) / (d - 1j / step)
    return abs(cycles_factor(np.linalg.eigvals(np.vstack((a, b))))).max()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    "chain",
    [
        disordered(10),
        disordered(10, 1, boundary="open"),
        disordered(9, 2),
        disordered(10, 3, couplings=chain_bonds(10, "open", 0.7, 0.0, 0.3)),
    ],
    ids=["ring", "open", "odd ring", "stored"],
)
def test_the_trial_stops_just_under_the_bound(chain, dtype):
    with Problem(operator_of(chain, MPI.COMM_SELF), Request(), CPU, Meter()) as problem:
        problem.sigma, statistics = 0.0, problem.statistics
        settings = LeapfrogSettings(0, 0, np.dtype(dtype), 0, 0, 0, 0, copies=statistics.copies)
        stretch = LeapfrogScheme("", 0, 0, settings._replace(relaxed=True)).trial(problem)
    step = stretch * leapfrog_scheme.stable_step(statistics, 0)
    assert stretch > 1.2
    assert largest_growth(chain, step) < 1 + 1e-9 < largest_growth(chain, 1.07 * step) - 0.01


@pytest.mark.parametrize("times", [1, 12, 50])
@pytest.mark.parametrize("bent", [1, 2])
def test_a_snapshot_joins_the_halves_of_a_mode_at_one_time(times, bent):
    """A cycle ends with half 1 one step ahead of half 0."""
    settings = LeapfrogSettings(0.1, 0.1 * (bent == 1), None, 0, 0, 0, 0, relaxed=True)
    _, weights = leapfrog._snapshot_window(times, settings)
    for angle in (0.0, 1e-3, 1e-2):
        turns = cycles_factor(np.exp(2j * angle)) ** np.arange(len(weights) // 2 + 1)
        ratio = np.exp(1j * angle) * (weights[::2] @ turns) / (weights[1::2] @ turns[1:])
        assert abs(ratio - (np.cos(angle) if bent == 1 else 1)) < 1e-14 + 3 * angle**5


def test_a_relaxed_step_that_blows_up_is_followed_by_a_plain_one():
    def too_long(scheme):
        return scheme._replace(settings=scheme.settings._replace(step=1.5, reach=0.0))

    chain = disordered(16, 5)
    with forced("relaxed plain single", too_long) as tried:
        sample = solve(chain, 10, solver="chebyshev", tol=1e-5)
    assert len(tried) == 2 and sample.scheme == tried[1]
    assert sample.scheme.startswith("leapfrog") and "relaxed" not in sample.scheme
    tight = solve(chain, 10, solver="chebyshev")
    np.testing.assert_allclose(sample.energies, tight.energies, rtol=0, atol=1e-8)


def test_a_step_beyond_the_plain_bound_finds_the_oracles_levels(monkeypatch):
    """A narrow window keeps so long a step accurate on a short chain."""
    steps, chain = [], disordered(14, 1)
    monkeypatch.setattr(ladder, "spare_levels", lambda *_: 40)
    with forced("relaxed extra double", lambda each: steps.append(each.settings) or each) as tried:
        sample = solve(chain, 4, solver="chebyshev", tol=1e-5)
    assert tried == [sample.scheme] and steps[-1].step > 1.2 * np.pi / 14
    assert_close_to_oracle(sample, chain, 4)


@pytest.mark.slow
def test_relaxation_is_chosen_where_it_pays_and_needs_fewer_products(monkeypatch):
    chain = disordered(18)
    relaxed = solve(chain, solver="chebyshev", tol=1e-5)
    monkeypatch.setattr(leapfrog_scheme, "measure_stretch", lambda *_: 1.0)
    plain = solve(chain, solver="chebyshev", tol=1e-5)
    assert "relaxed" in relaxed.scheme and "relaxed" not in plain.scheme
    assert relaxed.matvecs < 0.85 * plain.matvecs
    for name in ("energies", "entropy", "twist", "magnetization", "gap_ratios"):
        np.testing.assert_allclose(getattr(relaxed, name), getattr(plain, name), rtol=0, atol=1e-4)

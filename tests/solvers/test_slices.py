import math
import os
from contextlib import suppress

import numpy as np
import pytest
import slice_sweep
from interruptions import one_run
from launch import slow
from leapfrog_cases import assert_close_to_oracle
from oracle import Oracle, assert_nearest_levels
from slice_sweep import watched_slices
from strategies import disordered

from slepc_mbl import Chain, ConvergenceError, solve
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.model.disorder import draw_fields
from slepc_mbl.request import Request
from slepc_mbl.solvers import planning
from slepc_mbl.solvers.block import slices
from slepc_mbl.solvers.block.basis import Basis
from slepc_mbl.solvers.sizing import Pace
from slepc_mbl.tasks.eigenpairs import EigenpairTask

pytestmark = [pytest.mark.petsc, pytest.mark.filterwarnings("ignore:Some levels are degenerate")]


@pytest.mark.parametrize("seed", range(6))
def test_sweep(seed):
    slice_sweep.check_problem(seed)


@pytest.mark.parametrize(
    ("L", "nev", "epsilon"), [(14, 590, 0.2), (14, 1000, 0.2), slow(16, 1000, 0.15)]
)
def test_many_pairs_on_a_steep_density_stay_within_the_planned_basis(monkeypatch, L, nev, epsilon):
    bases = []
    monkeypatch.setattr(Basis, "destroy", lambda basis: bases.append(basis.size))
    chain, request = Chain(draw_fields(0, L, 3.0, "uniform", 0)), Request(nev, solver="chebyshev")
    with watched_slices() as parts:
        sample = solve(chain, nev, epsilon, solver="chebyshev", tol=1e-5)
    assert len(bases) == len(parts) and (len(parts) == 1) == (nev < 600)
    earlier = nev * (len(parts) > 1)
    assert max(np.add(bases, [part[0] for part in parts])) + earlier <= planning.basis_size(
        chain.dimension, request
    )
    if L < 16:
        levels = Oracle.of(chain).levels()
        assert_nearest_levels(sample.energies, levels, levels[0] + epsilon * np.ptp(levels), nev)


def test_the_planned_time_grows_as_the_number_of_pairs():
    few, many = (
        EigenpairTask(Request(nev, solver="chebyshev")).forecast(disordered(18), Pace(1e-9, 3e-11))
        for nev in (2500, 10_000)
    )
    assert 3 < many.seconds / few.seconds < 5


def test_vectors_of_different_slices_are_made_orthogonal(monkeypatch):
    solve_band, chain = slices.solve_band, disordered(12)
    _, below = Oracle.of(chain).nearest(150)

    def with_a_trace_of_a_near_level(part):
        pairs = solve_band(part)
        if part.sigma > pairs.energies[0] > Oracle.of(chain).nearest(1)[0][0]:
            pairs.vectors[:] += 1e-4 / math.sqrt(part.nev) * 3 * below[60]
        return pairs

    monkeypatch.setattr(slices, "solve_band", with_a_trace_of_a_near_level)
    with watched_slices(fewest=48):
        sample = solve(chain, 150, solver="chebyshev", tol=1e-5, vectors=True)
    assert np.abs(sample.vectors @ sample.vectors.T - np.eye(150)).max() < 1e-5
    assert_close_to_oracle(sample, chain, 150)


def test_a_doubtful_last_place_is_settled_at_the_tight_tolerance(monkeypatch):
    """Free fermions have a symmetric spectrum, so an odd number of levels ends in a tie."""
    chain, solve_band = disordered(12, delta=0), slices.solve_band

    def claiming_no_more_than_asked(part):
        return (pairs := solve_band(part))._replace(
            residuals=pairs.residuals * 0 + part.request.tol
        )

    monkeypatch.setattr(slices, "solve_band", claiming_no_more_than_asked)
    for nev, last_tol in ((150, 1e-5), (151, 1e-9)):
        with watched_slices(fewest=48) as parts:
            sample = solve(chain, nev, solver="chebyshev", tol=1e-5)
        assert (parts[0][1], parts[-1][1]) == (1e-5, last_tol) and parts[-1][0] < nev
        assert_nearest_levels(sample.energies, Oracle.of(chain).levels(), 0.0, nev, 1e-8)


def test_a_slice_that_misses_the_cut_is_aimed_again(monkeypatch):
    aim, chain = slices._Slices._aim_further, disordered(12)

    def too_far(self, missing):
        aim(self, missing)
        self._found.progress.target += 0.5 * self._nearer_end()[1]

    monkeypatch.setattr(slices._Slices, "_aim_further", too_far)
    with watched_slices(fewest=48) as parts:
        sample = solve(chain, 150, solver="chebyshev", tol=1e-5)
    assert len(parts) >= 5 and max(parts)[0] < 100
    assert_close_to_oracle(sample, chain, 150)


@pytest.mark.filterwarnings("ignore:With no disorder")
def test_a_degenerate_level_that_fills_a_slice_needs_room_for_a_wider_one(monkeypatch):
    chain = Chain(np.zeros(12), delta=0)
    with watched_slices(fewest=48) as parts:
        sample = solve(chain, 120, solver="chebyshev")
    assert parts[1][0] == 2 * parts[0][0]
    assert_nearest_levels(sample.energies, Oracle.of(chain).levels(), 0.0, 120)
    monkeypatch.setattr(CPU, "has_room", lambda *_: False)
    with watched_slices(fewest=48), pytest.raises(ConvergenceError, match="memory is short"):
        solve(chain, 120, solver="chebyshev")


def test_slices_go_on_from_any_pause_and_are_not_repeated():
    """The runs draw other random vectors than an unbroken one. This sample's work hardly minds."""
    chain, sample, runs = disordered(12, 1), None, 0
    with watched_slices(fewest=48):
        whole, _ = one_run(chain, math.inf, 1e-5, nev=150)
        while sample is None:
            sample, runs = one_run(chain, 40 + 4 * runs, 1e-5, nev=150)[0], runs + 1
    assert runs > 12 and sample.matvecs == pytest.approx(whole.matvecs, rel=0.1)
    assert_close_to_oracle(sample, chain, 150)


@pytest.mark.parametrize("solved", [1, 2])
@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_checkpoint_that_fails_after_a_slice_leaves_the_last_one_whole(failure, solved):
    chain, aim, finished = disordered(12, 1), slices._Slices._aim_further, []

    def aiming(self, missing):
        finished.append(len(self._found.pieces))
        aim(self, missing)

    def syncing(_file):
        if solved in finished:
            raise failure

    with watched_slices(fewest=48), pytest.MonkeyPatch.context() as patch:
        patch.setattr(slices._Slices, "_aim_further", aiming)
        patch.setattr(os, "fsync", syncing)
        with suppress(KeyboardInterrupt):
            one_run(chain, math.inf, 1e-5, interval=0, nev=150)
    with watched_slices(fewest=48) as parts:
        sample, remarks = one_run(chain, math.inf, 1e-5, nev=150)
    assert "goes on from" in remarks[0] and len(parts) == 4 - solved
    assert_close_to_oracle(sample, chain, 150)

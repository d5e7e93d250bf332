import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from strategies import disordered

from slepc_mbl.devices.cpu import CPU
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.operators.spins import operator_of
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.columns import HostColumns
from slepc_mbl.request import Request
from slepc_mbl.solvers.block.search_space import SearchSpace
from slepc_mbl.solvers.problem import Problem

pytestmark = pytest.mark.petsc
COUNT, PANEL = 96, 24


@settings(max_examples=12)
@given(st.integers(0, 99), st.floats(1, 20), st.sampled_from([None, 1, 2, 3]))
def test_nearly_dependent_snapshots_give_a_sound_basis_of_their_span(seed, decades, restored_at):
    with Problem(operator_of(disordered(10), MPI.COMM_SELF), Request(), CPU, Meter()) as problem:
        check_basis(problem, seed, decades, restored_at)


def check_basis(problem, seed, decades, restored_at):
    blocks, random = problem.device_blocks, np.random.default_rng(seed)
    mixes = random.normal(size=(COUNT, COUNT)) * np.logspace(0, -decades, COUNT)
    snapshots = mixes @ random.normal(size=(COUNT, problem.layout.rows))
    snapshots /= np.linalg.norm(snapshots, axis=1, keepdims=True)
    triangle = np.linalg.qr(snapshots.T, mode="r")

    def empty_space():
        return SearchSpace(problem, HostColumns(blocks, COUNT), PANEL, noise=0.0)

    space = empty_space()
    for number, first in enumerate(range(0, COUNT, PANEL)):
        if number == restored_at:
            saved, space = space, empty_space()
            space.restore(saved.facts(), saved.vectors(0, first), iter(()))
        new = slice(first, first + PANEL)
        for lanes in snapshots[new].reshape(-1, LANES, problem.layout.rows):
            blocks.load(blocks.work[0], lanes)
            space.add(blocks.work[0])
        novelty = np.linalg.norm(triangle[new, new])
        assert space.settle() == pytest.approx(novelty, rel=1e-3, abs=1e-12)

    span, sizes, _ = np.linalg.svd(np.transpose(list(space.vectors(0, COUNT))), False)
    assert sizes[0] < 4 * sizes[-1]
    assert np.abs(snapshots - snapshots @ span @ span.T).max() < 1e-13

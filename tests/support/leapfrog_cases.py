"""Checks of the leapfrog against the oracle, for the suite's own process and for others."""

import numpy as np
from mpi4py import MPI
from oracle import Oracle
from strategies import disordered

from slepc_mbl.arrays import to_host
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.kernels.simd import register_bytes
from slepc_mbl.operators.spins import operator_of
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.waves import STATE, SUMS
from slepc_mbl.solvers.block.leapfrog import LeapfrogSettings

STEP, SHIFT = 0.15, 0.3


def expected_steps(oracle, start, share, times, reach=0.0, centre=0.0, relaxations=(1,)):
    """The recurrence as its module states it, with complex numbers and the oracle's matrix.

    `start` has a row for each copy, and so has the result.
    """
    d, copies = oracle.sparse.diagonal() - SHIFT + centre, len(start)
    in_a = (oracle.spins[:, ::2] > 0).sum(axis=1) % 2 == 0
    q = 1 / (1 + 1j * STEP * d / (copies * share)) if share else 0 * d
    mu, m, t0, bent_d = (1 - share) / STEP, share / STEP, reach * STEP, d
    if share:
        mu += 0.75 * t0**2 * (1 / STEP * (copies == 1) - STEP * d**2 / (copies**2 * share))
    else:
        bent_d = d * (1 + t0**2 / 4)

    def hop(vector):
        return oracle.sparse @ vector - (oracle.sparse.diagonal() + centre) * vector

    def update(x, v, other):
        s = -2 * (hop(other) + 1j * (mu * x + m * q * v)) / (bent_d - 1j * mu - 1j * m * q)
        return s - x, q * s + v - 2 * q * v

    # The kernels keep the extra state's distance from the state, which starts at zero.
    a, b, v, w = start[0], start[-1], start[0], start[-1]
    for relaxation in times * relaxations:
        before = np.array([a, b, v, w])
        a, v = update(a, v, b)
        if copies == 2 or not share:
            b, w = update(b, w, a)
        else:
            b = -2 * (hop(a) + 1j * b / STEP) / (d - 1j / STEP) - b
        a, b, v, w = before + relaxation * ([a, b, v, w] - before)
    return np.array([a, b] if copies == 2 else [np.where(in_a, a, b)])


def wave_step(operator, dtype, share, reach, relaxed=False):
    """And the number of copies."""
    copies, dtype = 2 - operator.statistics.bipartite, np.dtype(dtype)
    centre = 0.0 if copies == 1 or operator.matrix_free else 0.4
    settings = LeapfrogSettings(STEP, share, dtype, reach, 0, 1, 0, 1, copies, centre, relaxed)
    return settings.wave_step(SHIFT), copies


def check_steps(chain, dtype, share, reach=0.0, comm=MPI.COMM_SELF, relaxed=False, backend=CPU):
    operator, oracle = operator_of(chain, comm), Oracle.of(chain)
    step, copies = wave_step(operator, dtype, share, reach, relaxed)
    waves, own = backend.waves(operator, Meter(), step, 1, exactly=True), operator.layout.own
    start = np.random.default_rng(0).normal(size=(waves.count, copies, 2, chain.dimension))
    waves.put(STATE, start.reshape(-1, chain.dimension)[:, own])
    waves.run(np.append(np.zeros(3 * len(step.cycle) - 1), [0.5, 0.5]))
    expected = [
        expected_steps(oracle, [1, 1j] @ wave, share, 3, reach, step.centre, step.relaxations)
        for wave in start
    ]
    for part, weight in ((STATE, 1), (SUMS, 0.5)):
        found = [1, 1j] @ to_host(waves.get(part)).reshape(waves.count, copies, 2, len(own))
        tolerance = 300 * np.finfo(dtype).eps
        np.testing.assert_allclose(found, weight * np.array(expected)[..., own], 0, tolerance)
    waves.destroy()


def check_narrow_registers():
    assert register_bytes() == 32
    for dtype in ("f4", "f8"):
        for share in (0, 0.2):
            check_steps(disordered(10), dtype, share)
    check_steps(disordered(9), "f4", 0.2)
    check_steps(disordered(10), "f4", 0, relaxed=True)
    print("steps match")


def assert_close_to_oracle(sample, chain, nev, epsilon=0.5):
    """As -eps_tol 1e-5 promises."""
    oracle = Oracle.of(chain)
    energies, vectors = oracle.nearest(nev, epsilon)
    np.testing.assert_allclose(sample.energies, energies, rtol=0, atol=1e-8)
    for name in ("entropy", "twist", "magnetization"):
        expected = [getattr(oracle, name)(vector) for vector in vectors]
        np.testing.assert_allclose(getattr(sample, name), expected, rtol=0, atol=1e-4)
    gaps = np.diff(energies)
    ratios = np.minimum(gaps[1:], gaps[:-1]) / np.maximum(gaps[1:], gaps[:-1])
    np.testing.assert_allclose(sample.gap_ratios, ratios, rtol=0, atol=1e-4)
    assert sample.residuals.max() <= 1e-5

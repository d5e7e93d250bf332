"""Checks of the leapfrog against the oracle, for the suite's own process and for others."""

import numpy as np
from oracle import Oracle
from strategies import disordered

from slepc_mbl.kernels.chain import cpu_leapfrog
from slepc_mbl.kernels.chain.halves import Halves
from slepc_mbl.kernels.chain.tables import Links
from slepc_mbl.kernels.simd import register_bytes
from slepc_mbl.kernels.updates import WaveStep
from slepc_mbl.solvers.block.leapfrog import LeapfrogSettings, coefficients

STEP, SHIFT = 0.15, 0.3


def expected_steps(oracle, start, share, times, reach=0.0):
    """The recurrence as the docs state it, with complex numbers and the oracle's matrix."""
    d = oracle.sparse.diagonal() - SHIFT
    in_a = (oracle.spins[:, ::2] > 0).sum(axis=1) % 2 == 0
    x, v = start.copy(), start.copy()
    q = 1 / (1 + 1j * STEP * d / share) if share else 0 * d
    mu, m, t0, d_on_a = (1 - share) / STEP, share / STEP, reach * STEP, d
    if share:
        mu = mu + 0.75 * t0**2 * (1 / STEP - STEP * d**2 / share)
    else:
        d_on_a = d * (1 + t0**2 / 2)

    def hop(vector):
        return oracle.sparse @ vector - oracle.sparse.diagonal() * vector

    for _ in range(times):
        s = -2 * (hop(x) + 1j * (mu * x + m * q * v)) / (d_on_a - 1j * mu - 1j * m * q)
        x, v = np.where(in_a, s - x, x), q * s + v - 2 * q * v
        x = np.where(in_a, x, -2 * (hop(x) + 1j * x / STEP) / (d - 1j / STEP) - x)
    return x


def check_steps(chain, dtype, share, reach=0.0):
    dtype, basis = np.dtype(dtype), chain.basis.segments
    links = Links(basis, range(len(basis.high_words)), chain.boundary == "periodic")
    halves = Halves(links, register_bytes() // dtype.itemsize)
    rows = coefficients(LeapfrogSettings(STEP, share, dtype, reach, damping=0, window=1, noise=0))
    steps = cpu_leapfrog.bind(halves, links.tables(chain), WaveStep(SHIFT, rows, dtype))
    start = np.random.default_rng(0).normal(size=(2, chain.dimension))
    state = np.zeros(halves.entries + halves.half_entries, dtype)
    state[halves.places()] = start
    steps(state, 0, 6)
    expected = expected_steps(Oracle.of(chain), [1, 1j] @ start, share, 3, reach)
    tolerance = 300 * np.finfo(dtype).eps
    np.testing.assert_allclose([1, 1j] @ state[halves.places()], expected, rtol=0, atol=tolerance)


def check_narrow_registers():
    assert register_bytes() == 32
    for dtype in ("f4", "f8"):
        for share in (0, 0.2):
            check_steps(disordered(10), dtype, share)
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

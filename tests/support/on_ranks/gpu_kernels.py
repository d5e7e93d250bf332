"""Each CUDA kernel against the oracle. Usage: gpu_kernels.py CASE…"""

import sys
from itertools import product

import gpu  # noqa: F401
import numpy as np
from leapfrog_cases import check_steps
from mpi4py import MPI
from oracle import Oracle, TermsOracle
from random_terms import random_model
from scipy import sparse, stats
from strategies import disordered, with_random_bonds

from slepc_mbl import Model
from slepc_mbl.arrays import to_host
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.backends.select import select_backend
from slepc_mbl.kernels.updates import Step
from slepc_mbl.operators.spins import operator_of
from slepc_mbl.operators.stored import StoredOperator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.waves import EXTRA, EXTRA_SUMS, STATE, SUMS
from slepc_mbl.request import Request
from slepc_mbl.solvers.block.leapfrog import LeapfrogSettings

WORLD = MPI.COMM_WORLD
GPU = select_backend(Request(solver="chebyshev", device="cuda"), False, WORLD, print)


def ising(L, *further):
    fields = np.random.default_rng(0).uniform(-2, 2, L)
    terms = [("z", [site], field) for site, field in enumerate(fields)] + [*further]
    terms += [each for j in range(L) for each in (("x", [j], 0.7), ("zz", [j, (j + 1) % L], 1.0))]
    return Model(L, terms), TermsOracle(L, terms)


def check_products(operator, matrix, lanes=4):
    """131 steps take graphs of three lengths."""
    own, blocks = operator.layout.own, GPU.blocks(operator, Meter(), 3, True, lanes)
    previous, current, extra = np.random.default_rng(0).normal(size=(3, lanes, matrix.shape[0]))
    for block, vectors in zip(blocks.work, (previous, current, extra), strict=True):
        blocks.load(block, vectors[:, own])
    scale, weights = 1 / (1 + operator.norm_bound), np.cos(np.arange(131))
    found = blocks.recur(*blocks.work[:2], Step(0.3, scale, True), weights, blocks.work[2])
    for weight in weights:
        following = scale * (current @ matrix - 0.3 * current) - previous + weight * extra
        previous, current = current, following
    blocks.step(found[1], found[0], Step(0.0))
    for block, expected in zip(found, (current @ matrix, current), strict=True):
        np.testing.assert_allclose(to_host(blocks.unload(block)), expected[:, own], 0, 1e-10)
    blocks.destroy()


def products():
    for lanes, chain in (
        (4, disordered(14)),
        (1, disordered(13, boundary="open", delta=-0.4, sz=-1.5)),
        (2, disordered(7, sz=2.5)),
        (4, disordered(2)),
        (4, disordered(5, sz=2.5)),
    ):
        check_products(operator_of(chain, WORLD), Oracle.of(chain).sparse, lanes)
    signed = ising(8, ("zx", [1, 5], 0.4), ("xx", [0, 3], 0.2))
    for model, oracle in (with_random_bonds(11), random_model(9, "odd"), ising(8), signed):
        check_products(operator_of(model, WORLD), oracle.sparse)
    many = sparse.random(66_001, 66_001, 2e-5, "csr", random_state=np.random.default_rng(0))
    matrix = (many + many.T).tocsr()  # its columns and its codes need 32 bits
    rows = np.array_split(np.arange(66_001), WORLD.size)[WORLD.rank]
    check_products(StoredOperator.from_rows(WORLD, matrix[rows]), matrix, 1)


def leapfrogs():
    chains = disordered(12), disordered(9, sz=-1.5), disordered(11, boundary="open", delta=0.3)
    bonds = [(site, site + 1, 0.5 + site / 9, 1.0) for site in range(8)] + [(0, 3, 0.4, 0.2)]
    bipartite = disordered(9, sz=-0.5, couplings=bonds)  # either side then gives the same halves
    for chain in (*chains, bipartite, with_random_bonds(9, extra=5)[0]):
        for dtype, share, relaxed in (("f4", 0, True), ("f8", 0.2, False), ("f8", 0.2, True)):
            check_steps(chain, dtype, share, 0.9, WORLD, relaxed, GPU)


def beside_the_cpu():
    """Every part of the waves, which checkpoints rely on; and sizes beyond the oracle's."""
    models = ising(8)[0], ising(8, ("zx", [1, 5], 0.4))[0], disordered(22), disordered(9)
    for model, share in product(models, (0, 0.2)):
        operator, results = operator_of(model, WORLD), []
        copies = operator.statistics.copies
        settings = LeapfrogSettings(0.1, share, np.dtype(float), 0.9, 0, 1, 0, 1, copies, 0, True)
        parts = [STATE, SUMS, EXTRA, EXTRA_SUMS][: 4 if share else 2]
        start = np.random.default_rng(WORLD.rank).normal(size=(4 * copies, operator.layout.rows))
        for backend in (CPU, GPU):
            waves = backend.waves(operator, Meter(), settings.wave_step(0.3), 2, exactly=True)
            for part in parts[::2]:
                waves.put(part, start)
            waves.run(np.cos(np.arange(13)))
            results.append([to_host(waves.get(part))[:] for part in parts])
            waves.destroy()
        halves = 0 * start[0] if copies == 2 else operator.halves  # half 1 has no extra state
        for part, ours, theirs in zip(parts, *results, strict=True):
            rows = halves == 0 if part in (EXTRA, EXTRA_SUMS) else slice(None)
            np.testing.assert_allclose(ours[:, rows], theirs[:, rows], 0, 1e-11)


def random_numbers():
    first, second = (to_host(GPU.normal(np.random.default_rng(k), (4, 50_000))) for k in (0, 1))
    assert stats.kstest(first.ravel(), "norm").pvalue > 1e-3
    rows = np.vstack((first, second, np.roll(first, 1, axis=1), first**2))
    assert np.abs(np.corrcoef(rows) - np.eye(16)).max() < 0.025


with GPU.working():
    for case in sys.argv[1:]:
        globals()[case]()
print("kernels match")

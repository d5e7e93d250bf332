"""A GPU's products and quenches beside cuSPARSE, and the stages of a sample. Prints tables.

Usage: python -m benchmarks.gpu_worker [L for the product] [L for the quench] [L for the stages]
"""

from __future__ import annotations

import cProfile
import pstats
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import special

import slepc_mbl
from benchmarks.harness import table
from slepc_mbl.backends.select import select_backend
from slepc_mbl.kernels.updates import LANES, Step
from slepc_mbl.model.disorder import draw_fields
from slepc_mbl.model.initial import NEEL, product_state
from slepc_mbl.operators.chain import ChainOperator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.solvers.edges import find_edges
from slepc_mbl.solvers.problem import Problem

REQUEST = Request(solver="chebyshev", device="cuda")
GPU = select_backend(REQUEST, False, MPI.COMM_SELF, print)

import cupy  # noqa: E402  (once the device is chosen)
from cupyx.scipy.sparse import csr_matrix  # noqa: E402

_REPEATS, _LAST_TIME = 50, 100.0
_STAGES = {
    "The edges": "find_edges",
    "The density of levels": "find_band",
    "The recurrence": "next_snapshots",
    "The basis": "add",
    "Its nearest vectors": "nearest",
    "Rayleigh–Ritz": "rayleigh_ritz_in_groups",
    "Smoothing": "refined",
    "The check": "check",
    "Observables": "measure",
}


def _chain(L: int) -> slepc_mbl.Chain:
    return slepc_mbl.Chain(draw_fields(0, L, 3.0, "uniform", 0))


def _seconds(call: Callable[[], object], repeats: int = 1) -> float:
    started = time.perf_counter()
    for _ in range(repeats):
        call()
    cupy.cuda.get_current_stream().synchronize()
    return (time.perf_counter() - started) / repeats


def _warm_seconds(call: Callable[[], object]) -> float:
    return min(_seconds(call, _REPEATS) for _ in range(3))


def products(L: int) -> Iterator[Any]:
    """A step of ours reads two vectors and writes one, which bounds its rate."""
    operator, n = ChainOperator(_chain(L), MPI.COMM_SELF), _chain(L).dimension
    with Problem(operator, REQUEST, GPU, Meter()) as problem:
        blocks, step = problem.blocks, Step(0.0, 1 / (2 * L), subtract=True)
        first, second = blocks.work[:2]
        blocks.load(first, problem.normal(LANES))
        ours = _warm_seconds(lambda: blocks.step(first, second, step)) / LANES
    yield "Ours", LANES, 1e6 * ours, "1.0×", 24e-9 * n / ours
    matrix = csr_matrix(operator.local_rows())
    for width in (1, 2, 4, 8, 16, 32):
        block = cupy.zeros((width, n) if width > 1 else n).T + 1
        theirs = _warm_seconds(lambda: matrix @ block) / width  # noqa: B023
        yield "cuSPARSE", width, 1e6 * theirs, f"{theirs / ours:.1f}×", ""
    large = cupy.zeros(64 * n)
    yield "A copy", "", "", "", 16e-9 * large.size / _warm_seconds(large.copy)


def quench(L: int) -> Iterator[Any]:
    """The peer takes the same series, on real and imaginary parts side by side."""
    chain = _chain(L)
    found: list[Any] = []
    slepc_mbl.evolve(_chain(min(L, 16)), [1.0], device="cuda")
    ours = _seconds(lambda: found.append(slepc_mbl.evolve(chain, [_LAST_TIME], device="cuda")))
    operator = ChainOperator(chain, MPI.COMM_SELF)
    with Problem(operator, REQUEST, GPU, Meter()) as problem:
        spectrum = find_edges(problem)
    centre, radius, rows = spectrum.centre, 1.001 * spectrum.radius, operator.local_rows()
    rows.setdiag(rows.diagonal() - centre)
    matrix, orders = csr_matrix(rows * (2 / radius)), np.arange(int(radius * _LAST_TIME) + 100)
    weights = special.jv(orders, radius * _LAST_TIME) * (2 - (orders == 0)) * (-1j) ** (orders % 4)
    first = int(chain.basis.rows(np.array([product_state(NEEL, L)]))[0])

    def series() -> None:
        """The initial state is real, so one real vector carries the recurrence."""
        before, sums = cupy.zeros(chain.dimension), cupy.zeros((2, chain.dimension))
        before[first] = 1
        now = matrix @ before / 2
        for order, weight in enumerate(weights.tolist()):
            sums[order % 2] += (weight.real + weight.imag) * before
            before, now = now, matrix @ now - before
        found.append(float((sums[:, first] ** 2).sum().get()))

    theirs = _seconds(series)
    yield L, ours, theirs, f"{theirs / ours:.1f}×", f"{abs(found[0].survival[0] - found[1]):.0e}"


def stages(L: int) -> Iterator[Any]:
    """Each stage ends by waiting for the device, so the host's clock tells them apart."""
    profile, chain = cProfile.Profile(), _chain(L)
    slepc_mbl.solve(chain, tol=1e-5, device="cuda")
    whole = _seconds(lambda: profile.runcall(slepc_mbl.solve, chain, tol=1e-5, device="cuda"))
    spent = pstats.Stats(profile).stats  # type: ignore[attr-defined]
    for stage, function in _STAGES.items():
        own = (each[3] for key, each in spent.items() if key[2] == function and "mbl" in key[0])
        yield stage, (seconds := max(own, default=0.0)), f"{seconds / whole:.0%}"


if __name__ == "__main__":
    lengths = [*map(int, sys.argv[1:])] or [22, 26, 20]
    header = ("Kernel", "Vectors at once", "µs a product", "Ratio", "GB/s")
    table(f"A product in double precision at L = {lengths[0]}", header, products(lengths[0]))
    header = ("L", "Our seconds", "On cuSPARSE", "Ratio", "Survival differs by")
    table(f"A quench to t = {_LAST_TIME:g}", header, quench(lengths[1]))
    table(f"The stages at L = {lengths[2]}", ("Stage", "Seconds", "Share"), stages(lengths[2]))

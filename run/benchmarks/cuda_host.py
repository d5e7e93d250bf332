"""What the CUDA path costs the host, with a driver whose launches do nothing.

So no figure here is a GPU's time, and none includes the real driver's own work.
"""

from __future__ import annotations

import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
from cuda_stand_in.driver import Driver

driver = Driver()

import numpy as np
from mpi4py import MPI
from numba import cuda
from petsc4py import PETSc

from benchmarks.harness import table
from slepc_mbl import Chain
from slepc_mbl.devices.cpu import CPU
from slepc_mbl.devices.cuda import CudaDevice
from slepc_mbl.kernels.updates import Step
from slepc_mbl.model.disorder import draw_fields
from slepc_mbl.operators.chain import ChainOperator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.solvers.block import attempts, chebyshev, leapfrog_scheme
from slepc_mbl.solvers.block.band import find_band
from slepc_mbl.solvers.block.recurrence import Scheme, spare_levels
from slepc_mbl.solvers.edges import find_edges
from slepc_mbl.solvers.problem import Problem

_ROUNDS, _LAUNCHES_A_ROUND = 15, 1000


class _DeviceVec(PETSc.Vec):
    """Its methods are in Python, so they cost at least what petsc4py's do."""

    def getType(self) -> str:
        return super().getType() + "cuda"

    def getCUDAHandle(self, _mode: str) -> int:
        return 1 << 40

    def restoreCUDAHandle(self, _address: int, _mode: str) -> None: ...


class _Device(CudaDevice):
    def zeros(self, comm: MPI.Intracomm, rows: int, lanes: int = 1) -> PETSc.Vec:
        return _DeviceVec().createWithArray(np.zeros(rows * lanes), bsize=lanes, comm=comm)


def _microseconds_a_launch(operation: Callable[[], object]) -> float:
    def one_round() -> float:
        before, started = driver.launches, time.perf_counter()
        while driver.launches < before + _LAUNCHES_A_ROUND:
            operation()
        return (time.perf_counter() - started) / (driver.launches - before) * 1e6

    operation()
    return statistics.median(one_round() for _ in range(_ROUNDS))


def _by_numba(operator: ChainOperator) -> float:
    """The peer, with all of its arrays wrapped beforehand."""
    plan, vector = operator.cuda_step(1), cuda.device_array(operator.layout.rows)
    tables = [cuda.to_device(each) if hasattr(each, "shape") else each for each in plan.tables]
    configured = plan.kernel[plan.grid]
    return _microseconds_a_launch(lambda: configured(*tables, *[vector] * 4, *Step(0.0)))


def measure(L: int) -> Iterator[Any]:
    operator = ChainOperator(Chain(draw_fields(0, L, 3.0, "uniform", 0)), MPI.COMM_SELF)
    request, device = Request(solver="chebyshev"), _Device()
    with Problem(operator, request, CPU, Meter()) as on_cpu:  # these stages need real numbers
        on_cpu.set_spectrum(find_edges(on_cpu))
        band = find_band(on_cpu, 53, spare_levels(operator.layout.dimension, request), False)
        inputs = attempts.scheme_inputs(on_cpu, band)
        single = leapfrog_scheme.predict(inputs, leapfrog_scheme.SINGLE, 0.2, 1e-5)
        assert single is not None
        offers: list[Scheme] = [*chebyshev.ChebyshevScheme.offers(inputs, 0), single]

    yield from (L, _by_numba(operator))
    with Problem(operator, request, device, Meter()) as problem:
        problem.set_spectrum(on_cpu.spectrum)
        blocks = problem.device_blocks
        x, out, extra = blocks.work[:3]
        yield _microseconds_a_launch(lambda: blocks.step(x, out, Step(0.0, 1.0, True, 0.5), extra))
        for scheme in offers:
            recurrence = problem.own(scheme.start(problem, band))
            yield _microseconds_a_launch(partial(recurrence.advance, lambda: None))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Grid size")  # from the peer
    table(
        "Host cost in microseconds, with the CUDA driver replaced",
        ("L", "Numba's launch", "Our launch", "Chebyshev step", "Leapfrog step"),
        (list(measure(L)) for L in map(int, sys.argv[1:])),
    )

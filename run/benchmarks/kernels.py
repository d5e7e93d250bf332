"""H·x and each recurrence's step beside SciPy's CSR product, in nanoseconds a row and product."""

from __future__ import annotations

import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from mpi4py import MPI

from benchmarks.harness import table
from slepc_mbl import Chain
from slepc_mbl.backends.select import select_backend
from slepc_mbl.kernels.updates import LANES, Step
from slepc_mbl.model.disorder import draw_fields
from slepc_mbl.operators.chain import ChainOperator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.waves import STATE
from slepc_mbl.request import Request
from slepc_mbl.solvers.block.leapfrog import LeapfrogSettings
from slepc_mbl.solvers.problem import Problem

_ROUNDS, _ROWS_A_ROUND = 21, 4_000_000


def measure(L: int, device_name: str) -> tuple[object, ...]:
    request = Request(solver="chebyshev", device=device_name)
    device = select_backend(request, False, MPI.COMM_SELF, print)
    operator = ChainOperator(Chain(draw_fields(0, L, 3.0, "uniform", 0)), MPI.COMM_SELF)
    problem = Problem(operator, request, device, Meter())
    n, csr = operator.layout.dimension, operator.local_rows()
    shell, blocks = problem.matrix, problem.blocks
    values = np.random.default_rng(0).normal(size=(LANES, n))
    x, y = shell.createVecs()
    x.setRandom()
    pair = blocks.work[:2]
    blocks.load(pair[0], values)
    step = Step(0.0, 1 / (2 * L), subtract=True)

    def recurrence() -> None:
        blocks.step(pair[0], pair[1], step)
        pair.reverse()

    leapfrogs = []
    for dtype, share in product(map(np.dtype, ("f8", "f4")), (0, 0.2)):
        settings = LeapfrogSettings(2 / L, share, dtype, reach=0, damping=0, window=1, noise=0)
        waves = device.waves(operator, Meter(), settings.wave_step(0.0), 1, exactly=True)
        waves.put(STATE, values[: 2 * waves.count])
        times = max(4, _ROWS_A_ROUND // (2 * n))
        leapfrogs.append((partial(waves.run, np.zeros(2 * times + 1)), 2 * times * waves.count))

    def timed(operation: Callable[[], object], vectors: int) -> float:
        repeats, started = max(1, 2 * _ROWS_A_ROUND // (n * vectors)), time.perf_counter()
        for _ in range(repeats):
            operation()
        if device.name != "cpu":
            x.dot(y)  # waits for the device
        return (time.perf_counter() - started) / (repeats * vectors * n) * 1e9

    # Taking turns lets a noisy machine slow all alike.
    rounds = [
        (
            timed(lambda: csr @ values[0], 1),
            timed(lambda: shell.mult(x, y), 1),
            timed(recurrence, LANES),
            *(timed(*leapfrog) for leapfrog in leapfrogs),
        )
        for _ in range(_ROUNDS)
    ]
    scipy, *ours = map(statistics.median, zip(*rounds, strict=True))
    return L, scipy, *(f"{each:.2f} ({scipy / each:.1f}×)" for each in ours)


if __name__ == "__main__":
    header = (
        "L",
        "SciPy CSR",
        "Shell matrix",
        "Chebyshev",
        "Leapfrog",
        "Extra state",
        "Single",
        "Both",
    )
    table(
        "Nanoseconds for each row and product",
        header,
        (measure(L, sys.argv[1]) for L in (16, 18, 20, 22)),
    )

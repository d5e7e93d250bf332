"""A short probe of this machine's speed, on which the planner bases its times."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from slepc_mbl.kernels.step import LANES, Step
from slepc_mbl.model.chain import Chain
from slepc_mbl.parallel.chain_layout import ChainLayout
from slepc_mbl.parallel.cpu_blocks import cpu_blocks
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.solvers.sizing import Job, Pace

_LONGEST = 22  # its blocks overflow the caches, so longer chains go at much the same pace
_MOST_ROWS = 750_000
_MOST_ROWS_A_ROUND = 3_000_000
_ROWS_FOR_A_STEP = 50  # so that short chains, whose samples are quick, get a quick probe
_SIDE = 200  # of the matrices whose product times the dense steps


def _seconds(operation: Callable[[], object], rounds: int) -> float:
    operation()
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        operation()
        times.append(time.perf_counter() - started)
    return float(np.quantile(times, 0.6))  # a shared core has quick spells, which never last


def measure_pace(job: Job) -> Pace:
    """On the calling rank alone. It takes about a second."""
    fits = job.dimension <= _MOST_ROWS
    chain = (
        Chain(np.zeros(job.L), sz=job.up_spins - job.L / 2) if fits else Chain(np.zeros(_LONGEST))
    )
    blocks = cpu_blocks(ChainLayout(chain, MPI.COMM_SELF), Meter(), 2, split_lanes=False)
    steps = max(2, min(_MOST_ROWS_A_ROUND // chain.dimension, chain.dimension // _ROWS_FOR_A_STEP))
    step, matrix = Step(0.0, subtract=True), np.ones((_SIDE, _SIDE))
    stepping = _seconds(
        lambda: blocks.recur(blocks.work[0], blocks.work[1], step, [0.0] * steps), 25
    )
    blocks.destroy()
    return Pace(
        row=stepping / (steps * LANES * chain.dimension),
        flop=_seconds(lambda: matrix @ matrix, 5) / (2 * _SIDE**3),
    )

"""Other models than the uniform chain, each measurement in a process of its own. Prints JSON.

Usage: python -m benchmarks.model_worker MODEL SIZE SOLVER, or with `step` for MODEL and SOLVER.
"""

from __future__ import annotations

import json
import resource
import runpy
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import linalg

import slepc_mbl
from benchmarks.peers import PEERS, Question
from benchmarks.samples import TOLERANCES
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.kernels.updates import LANES, Step
from slepc_mbl.model.bonds import chain_bonds
from slepc_mbl.model.built_in import ising
from slepc_mbl.model.disorder import draw_fields, generator_for
from slepc_mbl.model.terms import Spins
from slepc_mbl.operators.chain import ChainOperator
from slepc_mbl.operators.spins import stored_operator
from slepc_mbl.parallel.blocks import Meter

NEV = 50
_DOCS = Path(__file__).parents[2] / "docs"
_EXAMPLES = {"anderson": "anderson_model"}


def _frustrated_ring(L: int) -> slepc_mbl.Chain:
    couplings = chain_bonds(L, "periodic", 0.55, j2=1.0, delta2=0.55)
    return slepc_mbl.Chain(draw_fields(0, L, 5.0, "uniform", 0), couplings=couplings)


def _ising_ring(L: int) -> slepc_mbl.Model:
    random = generator_for(0, L, 3.0, 0)
    return slepc_mbl.Model(L, ising(L, 3.0, random, boundary="periodic", disorder="uniform"))


_SPINS: dict[str, Callable[[int], Spins]] = {"j1j2": _frustrated_ring, "ising": _ising_ring}


def _matrix_and_target(model: str, size: int) -> tuple[Any, float]:
    if model in _EXAMPLES:
        return runpy.run_path(str(_DOCS / f"{model}.py"))[_EXAMPLES[model]](size), 0.0
    matrix = stored_operator(_SPINS[model](size), MPI.COMM_SELF).local_rows()
    return matrix, sum(linalg.eigsh(matrix, 1, which=end)[0][0] for end in ("SA", "LA")) / 2


def solve(model: str, size: int, solver: str) -> list[dict[str, Any]]:
    """For each tolerance. Ours is a whole call. The peers are given the matrix and the target."""
    runs, shared = [], 0.0
    if solver != "chebyshev" or model in _EXAMPLES:
        matrix, sigma = _matrix_and_target(model, size)
    if solver != "chebyshev":
        started = time.perf_counter()
        peer = PEERS[solver](Question(matrix, sigma, NEV))
        shared = time.perf_counter() - started
    for tol in TOLERANCES:
        started = time.perf_counter() - shared
        if solver == "chebyshev" and model in _SPINS:
            sample = slepc_mbl.solve(_SPINS[model](size), NEV, solver=solver, tol=tol)
            seconds, energies, residuals = (
                time.perf_counter() - started,
                sample.energies,
                sample.residuals,
            )
        else:
            energies, vectors = (
                slepc_mbl.eigsh(matrix, NEV, sigma, tol) if solver == "chebyshev" else peer(tol)
            )
            seconds = time.perf_counter() - started
            residuals = np.linalg.norm(matrix @ vectors - vectors * energies, axis=0)
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        runs.append(
            {
                "seconds": seconds,
                "energies": sorted(energies),
                "residual": residuals.max(),
                "peak": peak,
            }
        )
    return runs


def steps(L: int) -> list[float]:
    """Nanoseconds a row and product: matrix-free, stored, and stored with random bonds."""
    chain = slepc_mbl.Chain(draw_fields(0, L, 3.0, "uniform", 0))
    stored, random = stored_operator(chain, MPI.COMM_SELF), np.random.default_rng(0)
    varied = stored.with_entries(random.uniform(0.4, 0.6, len(stored.values)), stored.diagonal())
    repeats = max(2, 1_000_000 // chain.dimension)
    runs: list[Callable[[], object]] = []
    for operator in (ChainOperator(chain, MPI.COMM_SELF), stored, varied):
        blocks = CPU.blocks(operator, Meter(), 2, in_teams=False)
        blocks.load(blocks.work[0], random.normal(size=(LANES, chain.dimension)))
        step = Step(0.0, 1 / (2 * L), subtract=True)
        runs.append(partial(blocks.recur, blocks.work[0], blocks.work[1], step, [0.0] * repeats))

    def timed(run: Callable[[], object]) -> float:
        started = time.perf_counter()
        run()
        return (time.perf_counter() - started) / (repeats * LANES * chain.dimension) * 1e9

    rounds = [list(map(timed, runs)) for _ in range(21)]  # in turns, so that noise slows all alike
    return list(map(statistics.median, zip(*rounds, strict=True)))


if __name__ == "__main__":
    model, size, solver = sys.argv[1], int(sys.argv[2]), sys.argv[3]
    if model != "step":
        warming = size if solver == "chebyshev" and model == "ising" else 10 + 2 * (model == "j1j2")
        solve(model, warming, solver)  # loads the libraries and kernels
    print(json.dumps(steps(size) if model == "step" else solve(model, size, solver)))

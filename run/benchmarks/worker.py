"""One measurement in a process of its own, so that its peak memory is its own. Prints JSON.

Usage: python -m benchmarks.worker SOLVER L H REPEATS TOLERANCES [PETSc options]
"""

from __future__ import annotations

import json
import resource
import sys
import time
from typing import Any

import h5py  # noqa: F401  (a real run has it loaded, so its memory counts)
import numpy as np
import petsc4py

petsc4py.init(sys.argv[:1] + sys.argv[6:])

from mpi4py import MPI
from petsc4py import PETSc

import slepc_mbl
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.backends.select import select_backend
from slepc_mbl.model.disorder import draw_fields
from slepc_mbl.operators.chain import ChainOperator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.solvers.check import check
from slepc_mbl.solvers.edges import find_edges
from slepc_mbl.solvers.problem import Problem, Spectrum
from slepc_mbl.solvers.shift_invert.transform import solve_sinvert
from slepc_mbl.tasks.eigenpairs import measure


def peak_bytes() -> int:
    """Summed over ranks."""
    return MPI.COMM_WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def _spectrum(chain: slepc_mbl.Chain) -> Spectrum:
    with Problem(ChainOperator(chain, MPI.COMM_WORLD), Request(), CPU, Meter()) as problem:
        return find_edges(problem)


def _solve_sinvert(
    name: str, chain: slepc_mbl.Chain, _tolerances: list[float]
) -> list[dict[str, Any]]:
    spectrum, meter = _spectrum(chain), Meter()
    request = Request(solver=name, device=PETSc.Options().getString("mbl_device", "cpu"))
    device = select_backend(request, False, MPI.COMM_WORLD, print)
    started = time.perf_counter()
    operator = ChainOperator(chain, MPI.COMM_WORLD)
    with Problem(operator, request, device, meter) as problem:
        problem.set_spectrum(spectrum)
        pairs = check(problem, solve_sinvert(problem))
        seconds = time.perf_counter() - started
        measure(chain, problem, pairs, name, started)  # peers don't, so it counts for memory alone
    run = {"seconds": seconds, "residual": pairs.residuals.max(), "products": meter.products}
    return [run | {"energies": pairs.energies.tolist()}]


def _solve_peer(name: str, chain: slepc_mbl.Chain, tolerances: list[float]) -> list[dict[str, Any]]:
    """What the tolerances share is done once, and counts in full for each tolerance."""
    from benchmarks.peers import PEERS, Question

    spectrum, matrix = _spectrum(chain), ChainOperator(chain, MPI.COMM_WORLD).local_rows()
    nev = min(PETSc.Options().getInt("eps_nev", 50), chain.dimension // 4)
    started = time.perf_counter()
    solve = PEERS[name](Question(matrix, spectrum.centre, nev, spectrum))
    shared = time.perf_counter() - started

    def run(tol: float) -> dict[str, Any]:
        started = time.perf_counter()
        energies, vectors = solve(tol)
        return {
            "seconds": shared + time.perf_counter() - started,
            "residual": np.linalg.norm(matrix @ vectors - vectors * energies, axis=0).max(),
            "energies": sorted(energies),
        }

    return list(map(run, tolerances))


def run_task(name: str, L: int, h: float, repeats: int, tolerances: list[float]) -> dict[str, Any]:
    """Times leave out the spectrum's edges, and the peers' assembly."""
    run = _solve_sinvert if name == "sinvert" else _solve_peer

    def sample(sites: int, index: int) -> list[dict[str, Any]]:
        return run(name, slepc_mbl.Chain(draw_fields(0, sites, h, "uniform", index)), tolerances)

    sample(min(L, 12), 0)  # loads the libraries and kernels
    start_up = peak_bytes()
    runs = [sample(L, index) for index in range(repeats)]
    return {"runs": list(zip(*runs, strict=True)), "start_up": start_up, "peak": peak_bytes()}


if __name__ == "__main__":
    result = run_task(
        sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]), json.loads(sys.argv[5])
    )
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))

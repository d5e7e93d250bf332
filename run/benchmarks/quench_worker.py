"""One quench from the Néel state at h = 3, in a process of its own. Prints JSON.

Usage: python -m benchmarks.quench_worker METHOD L. The peers compute only the survival probability.
"""

from __future__ import annotations

import json
import resource
import sys
import time
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import linalg
from slepc4py import SLEPc

import slepc_mbl
from slepc_mbl.model.disorder import draw_fields
from slepc_mbl.model.initial import NEEL, product_state
from slepc_mbl.operators.spins import stored_operator
from slepc_mbl.request import DEFAULT_TOL

TIMES = np.geomspace(0.1, 100, 41)


def expm_multiply(matrix: sparse.csr_matrix, first: int) -> Iterator[float]:
    generator, state = -1j * matrix, np.zeros(matrix.shape[0], complex)
    state[first], trace = 1, generator.diagonal().sum()
    for span in np.diff(TIMES, prepend=0):
        state = linalg.expm_multiply(span * generator, state, traceA=span * trace)
        yield abs(state[first]) ** 2


def mfn(matrix: sparse.csr_matrix, first: int) -> Iterator[float]:
    """Our PETSc is real, so −iH acts on real and imaginary parts that lie side by side."""
    real = sparse.kron(matrix, [[0, 1], [-1, 0]], "csr")
    real.eliminate_zeros()
    generator = PETSc.Mat().createAIJ(real.shape, csr=(real.indptr, real.indices, real.data))
    solver, (state, later) = SLEPc.MFN().create(), generator.createVecs()
    solver.setOperator(generator)
    solver.setType("expokit")
    solver.getFN().setType("exp")
    solver.setTolerances(DEFAULT_TOL, 10_000)
    state.array[2 * first] = 1
    for span in np.diff(TIMES, prepend=0):
        solver.getFN().setScale(span)
        solver.solve(state, later)
        state, later = later, state
        yield float((state.array[2 * first :][:2] ** 2).sum())


def quench(method: str, L: int) -> dict[str, object]:
    chain = slepc_mbl.Chain(draw_fields(0, L, 3.0, "uniform", 0))
    if method == "ours":
        started = time.perf_counter()
        survival = slepc_mbl.evolve(chain, TIMES).survival.tolist()
    else:
        matrix = stored_operator(chain, MPI.COMM_SELF).local_rows()
        first, started = (
            chain.basis.rows(np.array([product_state(NEEL, L)]))[0],
            time.perf_counter(),
        )
        survival = list({"mfn": mfn, "expm_multiply": expm_multiply}[method](matrix, first))
    seconds, peak = (
        time.perf_counter() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    return {"seconds": seconds, "survival": survival, "peak": MPI.COMM_WORLD.allreduce(1024 * peak)}


if __name__ == "__main__":
    quench(sys.argv[1], 14)  # loads the libraries and kernels
    result = quench(sys.argv[1], int(sys.argv[2]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))

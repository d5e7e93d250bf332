"""Solve whole samples on request: a line of JSON in, and a line of JSON out.

It uses only the public interface, so that any release can stand behind it.
"""

from __future__ import annotations

import json
import resource
import sys
import time
import warnings

import h5py  # noqa: F401  (a real run has it loaded, so its memory counts)
import petsc4py

petsc4py.init(sys.argv)

from mpi4py import MPI
from numba.core import event

import slepc_mbl

warnings.simplefilter("ignore", UserWarning)
world = MPI.COMM_WORLD


def next_line() -> str:
    """Ranks that waited in MPI would spin, and take a core from the contender whose turn it is."""
    line = sys.stdin.readline() if world.rank == 0 else None
    arrival = world.Ibarrier()
    while not arrival.Test():
        time.sleep(0.02)
    return world.bcast(line)


while line := next_line():
    question, started, compiling = json.loads(line), time.perf_counter(), event.TimingListener()
    used = time.process_time()
    with event.install_listener("numba:compiler_lock", compiling):
        chain = slepc_mbl.Chain(**question["chain"])
        sample = slepc_mbl.solve(chain, question["nev"], solver="chebyshev")
    elapsed = time.perf_counter() - started
    answer = {
        # A kernel is compiled or loaded once, for all samples.
        "seconds": elapsed - (compiling.duration if compiling.done else 0),
        "running": (time.process_time() - used) / elapsed,  # the share of that time
        "peak": world.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss),
        "residual": sample.residuals.max(),
        "products": sample.matvecs,
        "scheme": getattr(sample, "scheme", ""),
        "twist": [sample.twist.real.tolist(), sample.twist.imag.tolist()],
        "package": slepc_mbl.__file__,
    }
    for name in ("energies", "entropy", "magnetization", "gap_ratios"):
        answer[name] = getattr(sample, name).tolist()
    if world.rank == 0:
        print(json.dumps(answer), flush=True)

"""Both solvers through the CUDA path, with a count of host-device copies in their hot loops."""

import os
import sys
from collections import Counter
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numba import cuda
from oracle import Oracle, assert_matches_oracle
from strategies import disordered

from slepc_mbl.ensemble.pipeline import solve_sample
from slepc_mbl.kernels.chain import cuda as kernels
from slepc_mbl.parallel import device
from slepc_mbl.parallel.cuda_device import CudaDevice
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.stencil import Stencil
from slepc_mbl.request import Request
from slepc_mbl.solvers.block import chebyshev, costs
from slepc_mbl.solvers.shift_invert import inner_solve

SIMULATED = os.environ.get("NUMBA_ENABLE_CUDASIM") == "1"
if SIMULATED:
    from cuda_stand_in import StandIn

    stand_in = StandIn().install()
    kernels._MAX_BLOCKS = kernels._MAX_THREADS = 1  # each simulated thread is a real, slow one

events = []


def record(owner, name, label):
    original = getattr(owner, name)

    def recording(*arguments, **keywords):
        events.append(label(*arguments) if callable(label) else label)
        return original(*arguments, **keywords)

    setattr(owner, name, recording)


# Every way by which data can cross: Numba's calls, a host array given to a kernel, a Vec's array.
record(cuda, "to_device", "copy")
for method in ("copy_to_host", "copy_to_device"):
    record(type(cuda.device_array(1)), method, "copy")
if SIMULATED:
    record(
        type(kernels.lane_kernel),
        "__call__",
        lambda _, *arguments: "copy" if np.ndarray in map(type, arguments) else None,
    )
host_array = device.host_array
for name, module in list(sys.modules.items()):
    if name.startswith("slepc_mbl") and vars(module).get("host_array") is host_array:
        record(module, "host_array", "copy")
record(Stencil, "step", lambda stencil, *_: f"step on {stencil.device.name}")


def copies_during(owner, name, totals):
    """Counts what happens from the first to the last device step of each call."""
    original = getattr(owner, name)

    def watching(*arguments):
        first = len(events)
        result = original(*arguments)
        steps = [i for i in range(first, len(events)) if events[i] == "step on cuda"]
        totals.update(events[steps[0] : steps[-1] + 1] if steps else ["no device step"])
        return result

    setattr(owner, name, watching)


hot = Counter()
copies_during(inner_solve.InnerSolve, "solve", hot)
copies_during(chebyshev.BandFilter, "advance", hot)
copies_during(chebyshev.Chebyshev, "advance", hot)

costs.LARGEST_DENSE = 0
chain, nev = (disordered(8, 20, sz=-2), 2) if SIMULATED else (disordered(12), 20)
for solver in ("sinvert", "chebyshev"):
    request = Request(nev=nev, solver=solver)
    on_cpu = solve_sample(chain, request, device.CPU, None, Meter())
    for memory in ("device", "host"):
        hot.clear()
        events.clear()
        on_gpu = replace(request, device="cuda", basis_memory=memory)
        sample = solve_sample(chain, on_gpu, CudaDevice(), None, Meter())
        assert sample.method == solver
        assert_matches_oracle(sample, Oracle.of(chain), nev)
        np.testing.assert_allclose(sample.energies, on_cpu.energies, rtol=0, atol=1e-10)
        assert hot["step on cuda"] > 30 and set(hot) <= {"step on cuda", None}, hot
        assert "copy" in events  # the counter does see those outside the hot loops
        if SIMULATED:
            stand_in.assert_all_restored()
if MPI.COMM_WORLD.rank == 0:
    print("solvers match")

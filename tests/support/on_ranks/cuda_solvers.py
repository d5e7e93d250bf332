"""The solvers through the CUDA path, with a count of host-device copies in their hot loops.

Usage: cuda_solvers.py CASE…, with cases from the functions below.
"""

import sys
from collections import Counter
from itertools import count, cycle
from pathlib import Path

import numpy as np
from cuda_stand_in.install import use_gpu
from mpi4py import MPI

driver, loans = use_gpu()

from forced_schemes import forced
from interruptions import NEV, one_run
from leapfrog_cases import assert_close_to_oracle
from numba.cuda.cudadrv import driver as transfers
from oracle import Oracle, assert_matches_oracle, assert_quench_matches
from random_terms import random_model
from strategies import disordered, with_random_bonds

from slepc_mbl.devices import cpu, cuda
from slepc_mbl.devices.cuda import CudaDevice
from slepc_mbl.kernels.cuda.launch import Launches
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.solvers import dispatch
from slepc_mbl.solvers.block import attempts, chebyshev, schemes, search
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.solvers.evolution.chebyshev import ChebyshevEvolution
from slepc_mbl.solvers.shift_invert import inner_solve
from slepc_mbl.storage.checkpoint import CheckpointFiles
from slepc_mbl.tasks import quench
from slepc_mbl.tasks.eigenpairs import EigenpairTask
from slepc_mbl.tasks.quench import QuenchTask

WORLD, GPU = MPI.COMM_WORLD, CudaDevice()
RING, BONDS = disordered(12, 1), with_random_bonds(13, bipartite=True, extra=3)[0]
ODD_RING = disordered(13, 1, sz=2.5)
events, hot = [], Counter()


def record(owner, name, label):
    original = getattr(owner, name)

    def recording(*arguments, **keywords):
        events.append(label)
        return original(*arguments, **keywords)

    setattr(owner, name, recording)


def watch(owner, name):
    """Counts what happens from the first to the last launch of each call."""
    original = getattr(owner, name)

    def watching(*arguments):
        first = len(events)
        result = original(*arguments)
        launches = [i for i in range(first, len(events)) if events[i] == "launch"]
        hot.update(events[launches[0] : launches[-1] + 1] if launches else [f"no launch in {name}"])
        return result

    setattr(owner, name, watching)


# Every way by which data can cross: Numba's copies, and a Vec's array.
record(transfers, "host_to_device", "copy")
record(transfers, "device_to_host", "copy")
host_array = cpu.host_array
for name, module in list(sys.modules.items()):
    if name.startswith("slepc_mbl") and vars(module).get("host_array") is host_array:
        record(module, "host_array", "copy")
record(Launches, "run", "launch")
watch(dispatch, "find_edges")
watch(inner_solve.InnerSolve, "solve")
watch(chebyshev.BandFilter, "advance")
watch(chebyshev.Chebyshev, "advance")
watch(cuda.CudaWaves, "run")
watch(ChebyshevEvolution, "advanced")
schemes.LARGEST_DENSE = 0


def solved(chain, memory, **request):
    hot.clear()
    events.clear()
    task = EigenpairTask(Request(device="cuda", basis_memory=memory, **request))
    sample = task.run(chain, GPU, WORLD, Meter(), Checkpoints())
    assert set(hot) == {"launch"} and "copy" in events, hot
    levels = Oracle.of(chain).levels()
    np.testing.assert_allclose([sample.e_min, sample.e_max], levels[[0, -1]], rtol=0, atol=1e-10)
    return sample


def both_solvers(chain=None):
    chain = chain or disordered(9, 8, sz=-2.5)
    for solver in ("sinvert", "chebyshev"):
        for memory in ("device", "host"):
            sample = solved(chain, memory, nev=3, solver=solver)
            assert sample.method == solver
            assert_matches_oracle(sample, Oracle.of(chain), 3)


def stored():
    both_solvers(with_random_bonds(9, h=8, sz=-2.5, extra=5)[0])


def terms():
    for (kind, L), solver in zip((("all", 6), ("odd", 8)), ("sinvert", "chebyshev"), strict=True):
        model, oracle = random_model(L, kind, h=8, extra=2)
        task = EigenpairTask(Request(device="cuda", nev=3, solver=solver))
        assert_matches_oracle(task.run(model, GPU, WORLD, Meter(), Checkpoints()), oracle, 3)


def quenches():
    largest, quench._LARGEST_DENSE = quench._LARGEST_DENSE, 0
    for model, oracle in ((RING, Oracle.of(RING)), random_model(7, "all")):
        hot.clear()
        task = QuenchTask(Request(device="cuda", returns_vectors=True), (0.5, 3.0), "neel")
        result = task.run(model, GPU, WORLD, Meter(), Checkpoints())
        assert set(hot) == {"launch"}, hot
        assert_quench_matches(result, oracle, result.initial)
    quench._LARGEST_DENSE = largest


def probes():
    search._PAIRS_FOR_PROBES, usual, chain = 0, search._PAIRS_FOR_PROBES, disordered(9, 8, sz=-2.5)
    assert_matches_oracle(solved(chain, "device", nev=3, solver="chebyshev"), Oracle.of(chain), 3)
    search._PAIRS_FOR_PROBES = usual


def a_growing_basis():
    attempts.columns_for, usual = lambda *_: 32, attempts.columns_for
    assert_matches_oracle(solved(RING, "device", nev=NEV, solver="chebyshev"), Oracle.of(RING), NEV)
    attempts.columns_for = usual


def leapfrog(cases=(("extra single", RING),)):
    for (scheme, chain), memory in zip(cases, cycle(("device", "host"))):
        with forced(scheme) as tried:
            sample = solved(chain, memory, nev=NEV, solver="chebyshev", tol=1e-5)
        assert tried == [sample.scheme] and "leapfrog" in sample.scheme, tried
        assert_close_to_oracle(sample, chain, NEV)


def other_leapfrogs():
    open_chain = disordered(11, boundary="open", delta=0.5)
    leapfrog((("plain double", open_chain), ("extra single", BONDS), ("extra double", BONDS)))
    leapfrog((("extra double", ODD_RING), ("extra double", with_random_bonds(12, extra=3)[0])))
    leapfrog((("relaxed plain single", RING), ("relaxed extra double", BONDS)))


def checkpoints():
    """The GPU and the CPU take turns at one sample."""
    for scheme, chain in (
        ("chebyshev", RING),
        ("extra single", RING),
        ("extra double", BONDS),
        ("extra double", ODD_RING),
        ("relaxed extra double", RING),
    ):
        with forced(scheme) as tried:
            for runs, where in zip(count(), cycle((GPU, GPU, cpu.CPU))):
                sample, _ = one_run(chain, 5 + 8 * runs, 1e-5, WORLD, device=where)
                if sample is not None:
                    break
        assert runs > 5 and len(tried) == 1, (scheme, runs, tried)
        assert_close_to_oracle(sample, chain, NEV)
        if WORLD.rank == 0:
            CheckpointFiles(Path("a.h5"), "sample").remove()
        WORLD.Barrier()


for case in sys.argv[1:]:
    globals()[case]()
if driver is not None:
    loans.assert_all_restored()
    assert driver.launches > 100 and not driver.faults
if WORLD.rank == 0:
    print("solvers match")

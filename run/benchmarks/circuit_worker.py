"""50 pairs of the kicked Ising ring at W = 2.5, in a process of its own. Prints JSON.

Usage: python -m benchmarks.circuit_worker METHOD L SAMPLES, where METHOD is a device for our
solver; or numpy or kernel, for ARPACK on the geometric sum of U's powers (Luitz, arXiv:2102.05054)
with that U.
"""

from __future__ import annotations

import json
import resource
import sys
import time
import timeit
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import h5py  # noqa: F401  (a real run has it loaded, so its memory counts)
import numpy as np
from mpi4py import MPI
from scipy.sparse import linalg

import slepc_mbl
from slepc_mbl.kernels.circuit.cpu import Periods
from slepc_mbl.model.built_in import kicked_ising
from slepc_mbl.model.disorder import generator_for
from slepc_mbl.operators.circuit import CircuitOperator

W, NEV, TOL = 2.5, 50, 1e-9
# The peer gets the best of these: its basis, and its order times the basis over the dimension.
_SETTINGS = ((2 * NEV, 0.8), (2 * NEV, 1.2), (2 * NEV, 1.6), (3 * NEV, 0.8), (3 * NEV, 1.4))
Powers = Callable[[np.ndarray, int], np.ndarray]  # the sum of U^m x, for m below that order


def ring(L: int, index: int) -> slepc_mbl.Circuit:
    return kicked_ising(L, W, generator_for(0, L, W, index), boundary="periodic")


def in_numpy(circuit: slepc_mbl.Circuit) -> Powers:
    """In the frame where a kick is real. A few sites at a time are then one real `matmul`."""
    L, cosine, sine = circuit.L, np.cos(1 / W), np.sin(1 / W)
    z = 2 * (circuit.states[:, None] >> np.arange(L) & 1) - 1
    phases = np.exp(-1j * ((z * np.roll(z, 1, 1)).sum(axis=1) / W - z @ circuit.fields / 2))

    def powers(kicks: list[np.ndarray], x: np.ndarray, order: int) -> np.ndarray:
        total = x.copy()
        for _ in range(order - 1):
            parts = (phases * x).view(float)
            for kick in kicks:  # each takes the leading sites, and leaves them last
                parts = parts.reshape(len(kick), -1).T @ kick
            x = np.ascontiguousarray(parts.reshape(2, -1).T).view(complex).ravel()
            total += x
        return total

    rotation, start = np.array([[cosine, sine], [-sine, cosine]]), np.ones(2**L, complex)
    candidates = [
        partial(powers, [reduce(np.kron, [rotation] * len(s)) for s in np.array_split(range(L), k)])
        for k in range(2, L // 2)
    ]
    return min(candidates, key=lambda each: min(timeit.repeat(partial(each, start, 9), number=1)))


def with_our_kernel(circuit: slepc_mbl.Circuit) -> Powers:
    """ARPACK has one vector at a time, so the second wave of a block stays empty."""
    periods = Periods(CircuitOperator(circuit, 0.0, MPI.COMM_SELF).stages)

    def powers(x: np.ndarray, order: int) -> np.ndarray:
        block, sums = (periods.zeros(len(x)) for _ in range(2))
        block.view(complex)[::2] = x
        periods.run(block, np.ones(order), sums)
        return sums.view(complex)[::2].copy()

    return powers


def arpack(method: str, circuit: slepc_mbl.Circuit, basis: int, share: float) -> dict[str, Any]:
    n, calls = circuit.dimension, []
    powers, order = (
        (in_numpy if method == "numpy" else with_our_kernel)(circuit),
        int(share * n / basis),
    )

    def filtered(x: np.ndarray) -> np.ndarray:
        calls.append(order)
        return powers(x, order)

    started, operator = time.perf_counter(), linalg.LinearOperator((n, n), filtered, dtype=complex)
    vectors = linalg.eigs(operator, NEV, ncv=basis, tol=TOL, v0=np.ones(n))[1].T.copy()
    images = np.array([powers(each, 2) - each for each in vectors])
    values = np.einsum("ki,ki->k", vectors.conj(), images)
    return {
        "seconds": time.perf_counter() - started,
        "products": sum(calls),
        "residual": np.linalg.norm(images - values[:, None] * vectors, axis=1).max(),
        "energies": sorted(-np.angle(values)),
        "order": order,
    }


def ours(device: str, circuit: slepc_mbl.Circuit) -> dict[str, Any]:
    started = time.perf_counter()
    sample = slepc_mbl.solve(circuit, NEV, tol=TOL, device=device)
    found = {"residual": sample.residuals.max(), "energies": sample.energies.tolist()}
    return found | {"seconds": time.perf_counter() - started, "products": sample.matvecs}


def measure(method: str, L: int, samples: int) -> dict[str, Any]:
    solve = partial(ours, method)
    if method in ("numpy", "kernel"):
        best = min(_SETTINGS, key=lambda each: arpack(method, ring(L, 0), *each)["seconds"])
        solve = partial(arpack, method, basis=best[0], share=best[1])
    solve(ring(10, 0))  # loads the libraries and kernels
    start_up = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    runs = [solve(ring(L, index)) for index in range(samples)]
    above = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - start_up
    return {"runs": runs, "vectors": 1024 * above / (8 * 2**L)}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))))

"""Whole samples and quenches on a GPU. Usage: gpu_solvers.py CASE…"""

import sys
import warnings
from functools import partial
from itertools import count, cycle
from pathlib import Path

import gpu

# isort: split
import cupy
import numpy as np
import pytest
from cupyx.scipy.sparse import csr_matrix
from forced_schemes import forced
from interruptions import NEV, one_run
from leapfrog_cases import assert_close_to_oracle
from mpi4py import MPI
from numerics import option
from oracle import Oracle, assert_matches_oracle, assert_nearest_levels, assert_quench_matches
from own_physics import current, elements, scattered
from random_circuits import kicked, two_kicks
from random_terms import random_model
from scipy.sparse import linalg, triu
from slice_sweep import watched_slices
from strategies import disordered, with_random_bonds

from slepc_mbl import Chain, Circuit, ConvergenceError, eigsh, evolve, solve
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.backends.select import select_backend
from slepc_mbl.operators.chain import ChainOperator
from slepc_mbl.request import Request
from slepc_mbl.solvers import planning
from slepc_mbl.solvers.sizing import GPU_SCRATCH_BYTES
from slepc_mbl.storage.checkpoint import CheckpointFiles
from slepc_mbl.tasks.circuits import FloquetTask
from slepc_mbl.tasks.eigenpairs import EigenpairTask
from slepc_mbl.tasks.quench import QuenchTask

WORLD, ON_GPU = MPI.COMM_WORLD, {"solver": "chebyshev", "device": "cuda"}
GPU = select_backend(Request(**ON_GPU), False, WORLD, print)
RING, BONDS = disordered(12, 1), with_random_bonds(13, bipartite=True, extra=3)[0]
ODD_RING = disordered(13, 1, sz=2.5)
warnings.filterwarnings("ignore", "With no disorder|Some levels are degenerate")


def sixteen_sites():
    """The oracle's matrix is too large to diagonalize, so it checks the vectors themselves."""
    chain = disordered(16)
    oracle, on_cpu = Oracle.of(chain), solve(chain, solver="chebyshev")
    for tol in (1e-5, 1e-9):
        sample = solve(chain, tol=tol, vectors=True, **ON_GPU)
        errors = sample.vectors @ oracle.sparse - sample.energies[:, None] * sample.vectors
        np.testing.assert_allclose(np.linalg.norm(errors, axis=1), sample.residuals, 0, 1e-13)
        np.testing.assert_allclose(sample.energies, on_cpu.energies, rtol=0, atol=1e-8)
        assert sample.residuals.max() <= tol
        for name in ("entropy", "twist", "magnetization"):
            expected = [getattr(oracle, name)(vector) for vector in sample.vectors]
            np.testing.assert_allclose(getattr(sample, name), expected, rtol=0, atol=1e-11)


def schemes():
    frustrated, open_chain = with_random_bonds(12, extra=3)[0], disordered(12, boundary="open")
    for (name, chain), memory in zip(
        (
            *(("chebyshev", RING), ("extra single", RING), ("plain double", open_chain)),
            *(("extra single", BONDS), ("extra double", ODD_RING), ("extra double", frustrated)),
            *(("relaxed plain single", RING), ("relaxed extra double", BONDS)),
        ),
        cycle(("device", "device", "host")),
    ):
        with forced(name) as tried, option("mbl_basis_memory", memory):
            sample = solve(chain, NEV, tol=1e-5, **ON_GPU)
        assert tried == [sample.scheme], tried
        assert_close_to_oracle(sample, chain, NEV)


def hard_windows():
    for chain, nev, epsilon in (
        (Chain(np.zeros(12), delta=0), 30, 0.5),
        (disordered(12, 1e5), 10, 0.5),
        (RING, 6, 0.0),
        (disordered(6), 5, 0.5),
    ):
        sample = solve(chain, nev, epsilon, **ON_GPU)
        assert_nearest_levels(sample.energies, Oracle.of(chain).levels(), sample.target, nev, 1e-9)
    with watched_slices(fewest=48) as parts:
        assert_close_to_oracle(solve(RING, 150, tol=1e-5, **ON_GPU), RING, 150)
    assert len(parts) > 2


def observables():
    for model, oracle in (
        random_model(10, "all"),
        random_model(11, "odd"),
        (RING, Oracle.of(RING)),
    ):
        with option("mbl_observables", "all"):
            sample, on_cpu = (
                solve(model, 6, solver="chebyshev", device=d) for d in ("cuda", "cpu")
            )
        assert_matches_oracle(sample, oracle, 6)
        for name, values in sample.observables.items():
            assert isinstance(values, np.ndarray)
            np.testing.assert_allclose(abs(values), abs(on_cpu.observables[name]), 0, 1e-5)


def quenches():
    for model, oracle in ((RING, Oracle.of(RING)), random_model(9, "all")):
        quench = evolve(model, [3.0, 0.0, 0.5, 70.0], vectors=True, device="cuda")
        assert quench.method == "chebyshev"
        assert_quench_matches(quench, oracle, quench.initial)
    chain = disordered(16)
    quench, oracle = evolve(chain, [2.0], vectors=True, device="cuda"), Oracle.of(chain)
    state = linalg.expm_multiply(-2j * oracle.sparse, oracle.product_state(quench.initial))
    assert np.linalg.norm(quench.vectors[0] - state) <= quench.errors[0]
    assert quench.entropy[0] == pytest.approx(oracle.entropy(state), abs=1e-8)
    assert evolve(disordered(6), [1e9], device="cuda").method == "dense"


def users_matrices():
    matrix, levels = Oracle.of(RING).sparse, Oracle.of(RING).levels()
    twisted = (matrix + 0.1j * (triu(matrix, 1) - triu(matrix, 1).T)).tocsr()
    for given, whole in (
        (matrix, matrix),
        (csr_matrix(matrix), matrix),
        (csr_matrix(twisted), twisted),
    ):
        found = eigsh(given, 5, 0.2, device="cuda" if given is matrix else None)
        assert all(isinstance(each, cupy.ndarray) == (given is not matrix) for each in found)
        energies, vectors = (each if given is matrix else each.get() for each in found)
        levels = np.linalg.eigvalsh(whole.toarray())
        assert_nearest_levels(energies, levels, 0.2, 5)
        assert np.abs(whole @ vectors - vectors * energies).max() < 1e-9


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
            for runs, where in zip(count(), cycle((GPU, GPU, CPU))):
                sample, _ = one_run(chain, 5 + 8 * runs, 1e-5, WORLD, device=where)
                if sample is not None:
                    break
        assert runs > 3 and len(tried) == 1, (scheme, runs, tried)
        assert_close_to_oracle(sample, chain, NEV)
        if WORLD.rank == 0:
            CheckpointFiles(Path("a.h5"), "sample").remove()
        WORLD.Barrier()


def a_faulty_device():
    """Its results are consistent, but belong to another matrix."""
    right = ChainOperator.cuda_matrix
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ChainOperator, "cuda_matrix", lambda *given: right(*given).shifted(1e-7))
        for call in (lambda: solve(RING, 6, **ON_GPU), lambda: evolve(RING, [1], device="cuda")):
            with pytest.raises(ConvergenceError, match="fails a check on the CPU"):
                call()


def papers_method():
    if not gpu.IS_REAL:
        import loans

        loans.install()
    small = disordered(9, 8, sz=-2.5)
    cases = (
        (small, Oracle.of(small)),
        with_random_bonds(9, h=8, sz=-2.5),
        random_model(7, "all", h=8),
    )
    for (model, oracle), memory in zip(cases, cycle(("host", "device"))):
        launches = gpu.IS_REAL or cupy.CARD.launches
        with option("mbl_basis_memory", memory):
            sample = solve(model, 3, solver="sinvert", device="cuda")
        assert sample.method == "sinvert" and (gpu.IS_REAL or cupy.CARD.launches > launches + 100)
        assert_matches_oracle(sample, oracle, 3)


def traffic():
    """A small matrix has no side longer than the basis has vectors."""
    chain, card = disordered(16), cupy.CARD
    for tol, extras in ((1e-5, "participation"), (1e-9, "all")):
        card.fetched.clear()
        with option("mbl_observables", extras):
            solve(chain, tol=tol, **ON_GPU)
        side = planning.basis_size(chain.dimension, Request(tol=tol, **ON_GPU))
        large = sum(size for shape, size in card.fetched if max(shape, default=1) > side)
        assert 0 < large < 3 * 8 * chain.dimension
        assert sum(size for _, size in card.fetched) - large < 4 * 8 * side**2
    card.fetched.clear()
    evolve(chain, np.arange(10), device="cuda")
    assert sum(size for _, size in card.fetched) < 3 * 16 * chain.dimension
    card.fetched.clear()
    circuit, own = Circuit(12, kicked(np.random.default_rng(0), 12)), [current, elements, scattered]
    solve(circuit, 10, observables=own, device="cuda")
    large = sum(size for shape, size in card.fetched if max(shape, default=1) >= 2**11)
    assert 0 < large < 3 * 16 * circuit.dimension


def memory():
    """With chunks so small that the vectors are all that counts."""
    from slepc_mbl import arrays

    arrays.GPU_CHUNK, card = 1 << 14, cupy.CARD
    sys.modules["slepc_mbl.backends.cuda"]._TOO_LARGE_FOR_THE_POOL = 0

    def check(task, model, call):
        card.peak = card.used
        call()
        planned = task.memory(model, WORLD.size).device - GPU_SCRATCH_BYTES + 32 * arrays.GPU_CHUNK
        print(card.peak / planned)
        assert 0.3 * planned < card.peak <= planned and card.used == 0, (card.peak, card.used)

    for model, nev, tol, epsilon in (
        (disordered(15, 1), 50, 1e-5, 0.5),
        (disordered(14), 50, 1e-9, 0.15),
        (disordered(14), 700, 1e-5, 0.5),
        (with_random_bonds(14, extra=6)[0], 10, 1e-5, 0.5),
    ):
        task = EigenpairTask(Request(nev, tol=tol, **ON_GPU))
        check(task, model, lambda: solve(model, nev, epsilon, tol=tol, **ON_GPU))  # noqa: B023
    for gates, L in ((kicked, 13), (two_kicks, 12)):
        model = Circuit(L, gates(np.random.default_rng(0), L))
        check(
            FloquetTask(Request(target=0.0, **ON_GPU)), model, partial(solve, model, device="cuda")
        )
    model, task = disordered(18), QuenchTask(Request(**ON_GPU), (1.0, 2.0), "neel")
    check(task, model, lambda: evolve(model, task.times, device="cuda"))


for case in sys.argv[1:]:
    globals()[case]()
print("solvers match")

"""The CUDA kernels against the oracle, with many threads: in Numba's simulator, or on a GPU."""

import os

import numpy as np
from kernel_cases import check_kernel
from leapfrog_cases import expected_steps, wave_step
from mpi4py import MPI
from numba import cuda
from oracle import Oracle
from strategies import disordered, with_random_bonds

from slepc_mbl.kernels.chain import cuda as chain_kernels
from slepc_mbl.kernels.cuda import basis, plan
from slepc_mbl.kernels.stored import cuda as stored_kernels
from slepc_mbl.operators.spins import operator_of, stored_operator

plan._MAX_BLOCKS = 3  # so that blocks stride over segments, as they do from L = 28
if not os.environ.get("REAL_GPU"):
    plan._MAX_THREADS = 5  # each simulated thread is a real, slow one
random = np.random.default_rng(0)


def bound(plan):
    tables = [cuda.to_device(t) if isinstance(t, np.ndarray) else t for t in plan.tables]

    def launch(*arguments):
        vectors = [array.view(kind) for array, kind in zip(arguments, plan.vectors, strict=False)]
        plan.kernel[plan.grid](*tables, *vectors, *arguments[len(vectors) :])

    return launch


def send(array):
    return cuda.to_device(np.array(array).ravel())


def close(on_device, expected, tolerance=1e-12):
    np.testing.assert_allclose(on_device.copy_to_host(), expected.ravel(), rtol=0, atol=tolerance)


for chain, lanes, parts in (
    (disordered(2), 1, 1),
    (disordered(6), 1, 3),
    (disordered(7, boundary="open", delta=0.4, sz=-1.5), 4, 2),
    (disordered(8), 4, 3),
    (disordered(14, sz=-6), 4, 2),
    (disordered(5, sz=2.5), 4, 2),
):
    bind = lambda *arguments: bound(chain_kernels.plan_step(*arguments))  # noqa: E731
    check_kernel(bind, chain, lanes, parts, send, lambda array: array.copy_to_host())

chain, oracle = with_random_bonds(9, extra=9)
tables = stored_operator(chain, MPI.COMM_SELF).tables()
assert len(tables.groups.run_columns)
for lanes in (1, 4):
    x, old, extra = random.normal(size=(3, chain.dimension, lanes))
    arrays = list(map(send, (x, x, old, extra)))
    bound(stored_kernels.plan_step(tables, lanes))(*arrays, 0.3, 1.7, True, 0.6)
    close(arrays[2], 1.7 * (oracle.sparse @ x - 0.3 * x) - old + 0.6 * extra)


def check_leapfrog(chain, dtype, share, waves, relaxed):
    oracle, operator = Oracle.of(chain), operator_of(chain, MPI.COMM_SELF)
    step, _ = wave_step(operator, dtype, share, 0.9, relaxed)
    waves, copies, plans, _, places = operator.cuda_waves(step, waves)
    rows = np.argsort(places)
    start = random.normal(size=(waves, copies, chain.dimension, 2)) @ [1, 1j]

    def by_row(vectors):
        return np.reshape(vectors, (-1, chain.dimension)).T[rows]

    parts = start, 0 * start, 0 * start
    state, extra, whole = (send(by_row(part).astype(plans[0].vectors[0])) for part in parts)
    sums, extra_sums = send(0 * start), send(0 * start)
    double_steps = [[0.0, True, each] for each in 3 * step.relaxations]
    double_steps[-1][0] = 0.5
    for weight, moves, relaxation in (*double_steps, (0.25, False, 1.0)):
        for half, launch in enumerate(map(bound, plans)):
            source = whole if relaxed and half else state
            scalars = moves, relaxed and not half, relaxation, weight
            launch(source, source, state, extra, sums, extra_sums, whole, *scalars)
    recurrence = share, 3, 0.9, step.centre, step.relaxations
    expected = by_row([expected_steps(oracle, wave, *recurrence) for wave in start])
    close(state, expected, 300 * np.finfo(dtype).eps)
    close(sums, 0.75 * expected, 300 * np.finfo(dtype).eps)


ladder = [(0, 1, 1.0, 0.5), (0, 3, -0.7, 1.0), *((i, i + 1, 0.8, 0.3) for i in range(1, 7))]
for variant in (
    ("f4", 0, 2, False),
    ("f4", 0.2, 3, False),
    ("f8", 0, 2, False),
    ("f8", 0.2, 1, False),
    ("f4", 0.2, 2, True),
):
    check_leapfrog(disordered(8), *variant)
    check_leapfrog(disordered(7, boundary="open", delta=0.4, sz=-1.5), *variant)
    check_leapfrog(disordered(7), *variant)
    for bonds in (ladder, [*ladder, (2, 4, 0.6, 0.1)]):
        check_leapfrog(disordered(8, couplings=bonds), *variant)

ROWS, STRANDS = 37, 8
move, multiply, add, combine = map(bound, basis.plans(ROWS))
vectors, weights = random.normal(size=(13, ROWS)), random.normal(size=(6, 8))
columns, block = send(vectors), send(np.full(4 * ROWS, np.nan))
move(columns, block, 2, True)
close(block, vectors[2:6].T)
move(columns, block, 7, False)
vectors[7:11] = vectors[2:6]
partial, totals = send(np.full(STRANDS * 3 * 5, np.nan)), send(np.full(3 * 5, np.nan))
multiply(columns, partial, 3, 8, 5, STRANDS)
add(partial, totals)
close(totals, vectors[:3] @ vectors[8:].T)
combine(columns, send(weights), 6, 5, 6)
vectors[6:11] = weights[:, :5].T @ vectors[:6]
close(columns, vectors)
print("kernels match")

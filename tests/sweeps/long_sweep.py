"""Seeded random problems at L = 15 to 17, against a direct solver on the oracle's matrix.

The suite runs one. For all of them: run/sweep long_sweep 100
"""

import numpy as np
from chain_sweep import report
from oracle import Oracle
from scipy import sparse
from scipy.sparse import linalg

import slepc_mbl
from slepc_mbl.model.bonds import chain_bonds


def random_problem(seed):
    random = np.random.default_rng([15, seed])
    L = random.choice([15, 16, 17], p=[0.4, 0.5, 0.1])
    h = random.choice([random.uniform(0.3, 10), 10 ** random.uniform(-1, 2)], p=[0.8, 0.2])
    boundary = random.choice(["open", "periodic"], p=[0.3, 0.7])
    delta = random.choice([1.0, random.uniform(-3, 3)])
    sz = L % 2 / 2 - random.choice([0, 2], p=[0.7, 0.3])
    counts = [50, 10 ** random.uniform(0, 2), random.uniform(200, 600)]
    nev = int(random.choice(counts, p=[0.45, 0.45, 0.1]))
    epsilon = random.choice([0.5, random.uniform(0.1, 0.9)])
    fields, j2 = random.uniform(-h, h, L), random.uniform(-1, 1.5)
    if L < 17 and random.uniform() < 0.25:
        bonds = chain_bonds(int(L), boundary, delta, j2, delta)
        return slepc_mbl.Chain(fields, sz=sz, couplings=bonds), nev, epsilon
    return slepc_mbl.Chain(fields, boundary, delta, sz), nev, epsilon


def _factorized(shifted):
    """By MKL's Pardiso where that is installed, since it is several times faster."""
    try:
        from pypardiso import PyPardisoSolver
    except ImportError:
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        return linalg.splu(shifted.tocsc(), diag_pivot_thresh=0.001, **options).solve
    upper, solver = sparse.triu(shifted, format="csr"), PyPardisoSolver(mtype=-2)
    solver.factorize(upper)
    solver.set_phase(33)
    return lambda b: solver._call_pardiso(upper, b)


def check_problem(seed):
    chain, nev, epsilon = random_problem(seed)
    oracle = Oracle.of(chain)
    matrix, start = oracle.sparse, np.random.default_rng(0).normal(size=chain.dimension)
    low, high = (linalg.eigsh(matrix, 1, which=end, v0=start)[0][0] for end in ("SA", "LA"))
    target = low + epsilon * (high - low)
    solve = _factorized(matrix - target * sparse.identity(chain.dimension))
    inverse = linalg.LinearOperator(matrix.shape, solve, dtype=float)
    levels, vectors = linalg.eigsh(matrix, nev, sigma=target, OPinv=inverse, tol=1e-11, v0=start)
    gaps = np.diff(levels)
    expected = {
        name: [getattr(oracle, name)(vector) for vector in vectors.T]
        for name in ("entropy", "twist", "magnetization")
    } | {"gap_ratios": np.minimum(gaps[1:], gaps[:-1]) / np.maximum(gaps[1:], gaps[:-1])}
    outcomes = []
    for tol in (1e-9, 1e-5):
        sample = slepc_mbl.solve(chain, nev, epsilon, solver="chebyshev", tol=tol)
        np.testing.assert_allclose(sample.energies, levels, rtol=0, atol=1e-9)
        for name, values in expected.items():
            np.testing.assert_allclose(getattr(sample, name), values, 0, 1e-4, err_msg=name)
        outcomes.append(f"{tol:g}: {sample.scheme or sample.method}")
    return outcomes


if __name__ == "__main__":
    report(check_problem, random_problem)

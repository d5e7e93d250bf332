"""Seeded random circuits for the block solver, against dense diagonalization.

The suite runs a few. For all of them: run/sweep circuit_sweep 300. The arguments are those of
`range`.
"""

import warnings

import numpy as np
from chain_sweep import report
from oracle import assert_nearest_levels
from random_circuits import KINDS, random_circuit

import slepc_mbl


def random_problem(seed):
    random, kind = np.random.default_rng([6, seed]), [*KINDS][seed % len(KINDS)]
    L = int(random.choice([random.integers(3, 10), 10, 11], p=[0.1, 0.86, 0.04]))
    L = min(11, L + (kind in ("hopping", "pairs"))) + (kind == "hopping" and L > 9)
    target = float(
        random.choice([0, np.pi, -np.pi, random.uniform(-7, 7)], p=[0.3, 0.2, 0.05, 0.45])
    )
    nev = int(random.choice([50, 10 ** random.uniform(0, 2)]))
    return L, kind, nev, target, float(random.choice([1e-9, 1e-5], p=[0.7, 0.3]))


def assert_true_pairs(sample, oracle, nev, target, tol=1e-9):
    energies, vectors = sample.energies, sample.vectors
    assert sample.basis.tolist() == oracle.states.tolist()
    assert target - np.pi < energies[0] and energies[-1] <= target + np.pi
    levels = oracle.levels(target)
    around = np.concatenate([levels + 2 * np.pi * turn for turn in (-1, 0, 1)])
    count = min(nev, len(oracle.states))
    assert_nearest_levels(energies, around, target, count, tol=max(1e-9, tol / 1000))
    changes = oracle.sparse @ vectors.T - np.exp(-1j * energies) * vectors.T
    np.testing.assert_allclose(sample.residuals, np.linalg.norm(changes, axis=0), 0, 1e-13)
    assert sample.residuals.max() <= tol
    np.testing.assert_allclose(vectors.conj() @ vectors.T, np.eye(count), 0, 1e-9)


def check_problem(seed):
    L, kind, nev, target, tol = random_problem(seed)
    circuit, oracle = random_circuit(L, kind, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        sample = slepc_mbl.solve(circuit, nev, tol=tol, target=target, vectors=True)
    assert_true_pairs(sample, oracle, nev, target, tol)
    return [f"{kind}: {sample.scheme or sample.method}"]


if __name__ == "__main__":
    report(check_problem, random_problem)

"""Seeded random bonds, terms and sparse matrices, against dense diagonalization.

The suite runs a few. For all of them: run/sweep matrix_sweep 600. The arguments are those of
`range`.
"""

import warnings
from contextlib import suppress
from functools import partial

import numpy as np
from chain_sweep import assert_same_physics, report
from forced_schemes import LEAPFROGS, Unavailable, forced
from oracle import TermsOracle, assert_nearest_levels
from random_terms import KINDS, random_model
from scipy import sparse
from strategies import with_random_bonds

import slepc_mbl
from slepc_mbl.model.built_in import ising, sun


def _symmetric(random, n, rows, columns, values=None):
    values = random.normal(size=len(rows)) if values is None else values
    half = sparse.csr_matrix((values, (rows, columns)), (n, n))
    return half + half.T


def _graph(random, n):
    return _symmetric(random, n, *random.integers(n, size=(2, int(random.uniform(1, 8) * n))))


def _on_diagonal(random, n):
    return sparse.diags(10 ** random.uniform(-1, 1.5) * random.uniform(-1, 1, n))


def _bipartite(random, n):
    """Its halves are unequal and shuffled."""
    order, cut = random.permutation(n), int(random.uniform(0.3, 0.5) * n)
    rows, columns = (random.choice(part, 3 * n) for part in np.split(order, [cut]))
    return _symmetric(random, n, rows, columns)


def _gapped(random, n):
    return _graph(random, n) / 4 + sparse.diags(
        random.choice([-10.0, 0, 30], n, p=[0.5, 0.01, 0.49])
    )


def _outliers(random, n):
    return _graph(random, n) + sparse.diags(np.append([300, -90], np.zeros(n - 2)))


def _hub(random, n):
    spokes = _symmetric(random, n, np.zeros(n, int), np.arange(n)) / 10
    return spokes + _on_diagonal(random, n) + sparse.eye(n, k=1) + sparse.eye(n, k=-1)


def _clean_lattice(_random, n):
    path = sparse.diags([np.ones(int(n**0.5) - 1)] * 2, [1, -1])
    return sparse.kronsum(path, path)


MATRICES = {
    "graph": lambda random, n: _graph(random, n) + _on_diagonal(random, n),
    "bipartite": lambda random, n: _bipartite(random, n) + _on_diagonal(random, n),
    "flat band": _bipartite,
    "gapped": _gapped,
    "outliers": _outliers,
    "hub": _hub,
    "clean lattice": _clean_lattice,
    "copies": lambda random, n: sparse.block_diag([_graph(random, n // 5)] * 5),
    "positive": lambda random, n: (graph := _graph(random, n)) @ graph.T,
}


def assert_eigenpairs(matrix, energies, vectors, levels, sigma, k, tol=1e-9, size=1.0):
    target = (levels[0] + levels[-1]) / 2 if sigma is None else np.clip(sigma, *levels[[0, -1]])
    rounding = 1e-12 * np.abs(levels).max()
    assert_nearest_levels(energies, levels, target, k, tol=max(1e-9, tol / 1000) * size + rounding)
    residuals = np.linalg.norm((matrix @ vectors - vectors * energies) / size, axis=0)
    # tol shrinks with the norm of a row's off-diagonal entries, which is a few times their size.
    hops = sparse.triu(sparse.csr_matrix(matrix) / size, 1)
    row_norm = np.sqrt(2 * hops.power(2).sum() / len(vectors))
    assert residuals.max() <= tol * max(1, min(1 / size, row_norm)) + rounding / size
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(energies)), atol=1e-9)


def check_matrix(seed):
    random = np.random.default_rng([2, seed])
    kind, n = list(MATRICES)[seed % len(MATRICES)], int(random.uniform(520, 1500))
    matrix = MATRICES[kind](random, n)
    size = float(random.choice([1, 10 ** random.uniform(-14, 14)]))
    offset = float(random.choice([0, random.normal() * 10 ** random.uniform(0, 6)]))
    matrix = size * (matrix + offset * sparse.identity(matrix.shape[0]))
    levels = np.linalg.eigvalsh(matrix.toarray())
    anywhere = levels[0] + random.uniform(-0.1, 1.1) * np.ptp(levels)
    sigma = [None, size * offset, anywhere, random.choice(levels)][random.integers(4)]
    k, tol = int(10 ** random.uniform(0, 2)), float(random.choice([1e-9, 1e-5]))
    energies, vectors = slepc_mbl.eigsh(matrix, k, sigma, tol)
    assert_eigenpairs(matrix, energies, vectors, levels, sigma, k, tol, size)
    return [kind]


def check_bonds(seed):
    random = np.random.default_rng([3, seed])
    L, h, bipartite = int(random.choice([12, 12, 13])), 10 ** random.uniform(-2, 1.3), seed % 2
    sz = L % 2 / 2 - random.choice([0, 1], p=[0.8, 0.2])
    chain, oracle = with_random_bonds(L, seed, h, sz, bipartite=bipartite)
    return check_spins("bonds", chain, oracle, seed, random)


def check_terms(seed):
    random, kind = np.random.default_rng([5, seed]), KINDS[seed % len(KINDS)]
    L, h = {"all": 10, "sz": 12}.get(kind, 11), 10 ** random.uniform(-1, 1.3)
    model, oracle = random_model(L, kind, seed, h=h, extra=random.choice([0, 1, 3, 20]))
    if seed % 8 == 0:  # these take the kernel for flips
        terms = (sun, partial(ising, boundary="open", disorder="uniform"))[seed // 8 % 2](
            L, h**0.2, random
        )
        model, oracle = slepc_mbl.Model(L, terms), TermsOracle(L, terms)
    return check_spins("terms", model, oracle, seed // 2, random)


def check_spins(kind, chain, oracle, seed, random):
    nev, epsilon = int(10 ** random.uniform(0, 2)), random.choice([0.5, random.uniform()])
    levels = oracle.levels()
    samples = [slepc_mbl.solve(chain, nev, epsilon, "chebyshev", tol=tol) for tol in (1e-9, 1e-5)]
    outcomes = [f"{kind}: {samples[0].scheme or samples[0].method}"]
    name = list(LEAPFROGS)[seed // 2 % len(LEAPFROGS)]
    with suppress(Unavailable), forced(name, most_work=4e8) as tried:
        samples.append(slepc_mbl.solve(chain, nev, epsilon, "chebyshev", tol=1e-5))
        outcomes += [f"{kind}, forced {name}: {'went on' if tried[1:] else 'finished'}"] * bool(
            tried
        )
    for sample, tol in zip(samples, (1e-9, 1e-8, 1e-8), strict=False):
        target = levels[0] + epsilon * np.ptp(levels)
        assert_nearest_levels(sample.energies, levels, target, nev, tol)
        assert_same_physics(sample, samples[0])
    return outcomes


def check_problem(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return (check_matrix, check_bonds, check_terms)[seed % 3](seed // 3)


def kind_of(seed):
    return (list(MATRICES)[seed // 3 % len(MATRICES)], "bonds", "terms")[seed % 3]


if __name__ == "__main__":
    report(check_problem, kind_of)

"""Seeded problems whose levels cluster, for both solvers, against dense diagonalization.

The chains are short enough for `sinvert`. The suite runs a few. For all of them:
run/sweep cluster_sweep 200. The arguments are those of `range`.
"""

import numpy as np
from chain_sweep import report
from numerics import solved
from oracle import Oracle, assert_nearest_levels

from slepc_mbl import Chain

FIELDS = {
    "tilted": lambda random, L: np.arange(L, dtype=float),
    "staggered": lambda random, L: (-1.0) ** np.arange(L),
    "two-valued": lambda random, L: random.choice([-1.0, 1.0], L),
    "uniform": lambda random, L: random.uniform(-1, 1, L),
}


def random_problem(seed):
    random = np.random.default_rng([1, seed])
    kind = list(FIELDS)[seed % len(FIELDS)]
    L = int(random.choice([8, 9, 10, 11], p=[0.2, 0.3, 0.4, 0.1]))
    h = float(random.choice([0.5, 2, 5, 20, 100, 10 ** random.uniform(-6, 2)]))
    delta = float(random.choice([0, 1, random.uniform(-3, 3)]))
    chain = Chain(h * FIELDS[kind](random, L), str(random.choice(["open", "periodic"])), delta)
    epsilon = float(random.choice([0.5, random.uniform(), random.integers(2)], p=[0.5, 0.4, 0.1]))
    return chain, int(10 ** random.uniform(0, 1.7)), epsilon, kind


def check_problem(seed):
    chain, nev, epsilon, kind = random_problem(seed)
    levels, outcomes = Oracle.of(chain).levels(), []
    target = levels[0] + epsilon * (levels[-1] - levels[0])
    for solver in ("sinvert", "chebyshev"):
        sample, _ = solved(chain, solver, nev, epsilon)
        assert_nearest_levels(sample.energies, levels, target, nev, tol=1e-9)
        outcomes.append(f"{kind}: {sample.method}")
    return outcomes


if __name__ == "__main__":
    report(check_problem, random_problem)

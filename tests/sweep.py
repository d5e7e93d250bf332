"""Seeded random problems for the Chebyshev solver, against dense diagonalization.

The suite runs the first few. For all of them: python tests/sweep.py 1000
"""

import sys
import warnings
from collections import Counter

import numpy as np
from oracle import Oracle, assert_nearest_levels

import slepc_mbl


def random_problem(seed):
    random = np.random.default_rng(seed)

    def pick(*weighted):
        values, weights = zip(*weighted, strict=True)
        return values[random.choice(len(values), p=np.array(weights) / sum(weights))]

    L = pick((int(random.integers(2, 12)), 8), (12, 62), (13, 24), (14, 6))
    h = pick((0.0, 15), (100.0, 5), (random.uniform(0, 10), 50), (10 ** random.uniform(-9, 2), 30))
    delta = pick((1.0, 45), (0.0, 15), (random.uniform(-3, 3), 30), (random.uniform(-30, 30), 10))
    ups = pick(((L + 1) // 2, 75), (L // 2 - 1, 15), (int(random.integers(0, L + 1)), 10))
    boundary = pick(("periodic", 2), ("open", 1))
    epsilon = pick((0.5, 25), (0.0, 4), (1.0, 4), (random.uniform(), 67))
    nev = pick(
        (50, 25), (int(10 ** random.uniform(0, 2.4)), 67), (int(random.integers(250, 2001)), 8)
    )
    return slepc_mbl.Chain(random.uniform(-h, h, L), boundary, delta, ups - L / 2), nev, epsilon


def check_problem(seed):
    chain, nev, epsilon = random_problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        sample = slepc_mbl.solve(chain, nev, epsilon, solver="chebyshev")
    levels = Oracle.of(chain).levels()
    target = levels[0] + epsilon * (levels[-1] - levels[0])
    assert_nearest_levels(sample.energies, levels, target, nev, tol=1e-9)
    assert sample.residuals.max() <= 1e-9
    return sample.method


if __name__ == "__main__":
    outcomes = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            outcomes[check_problem(seed)] += 1
        except (AssertionError, slepc_mbl.ConvergenceError) as error:
            outcomes["WRONG" if isinstance(error, AssertionError) else "FAILED"] += 1
            print(seed, random_problem(seed), error, flush=True)
    print(dict(outcomes))
    sys.exit(outcomes["WRONG"] + outcomes["FAILED"] > 0)

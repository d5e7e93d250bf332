"""Seeded problems that are cut into many small slices, against dense diagonalization.

Their gaps, clusters and degenerate levels are as wide as a slice. The suite runs a few. For all of
them: run/sweep slice_sweep 200. The arguments are those of `range`.
"""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from chain_sweep import assert_same_physics, report
from cluster_sweep import FIELDS
from oracle import Oracle, assert_nearest_levels

from slepc_mbl import Chain, solve
from slepc_mbl.solvers.block import attempt, slices


@contextmanager
def watched_slices(fewest=None):
    """Yields the number of pairs in each slice, and its tolerance."""
    solve_band, parts = slices.solve_band, []

    def recording(part):
        parts.append((part.nev, part.request.tol))
        return solve_band(part)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(slices, "solve_band", recording)
        patch.setattr(attempt, "_LAPACKS_REACH", 0)
        if fewest:
            patch.setattr(slices, "_FEWEST", fewest)
            patch.setattr(slices, "_BALANCED", 0)
        yield parts


def random_problem(seed):
    random = np.random.default_rng([2, seed])
    kind, L = random.choice(list(FIELDS), p=[0.1, 0.1, 0.2, 0.6]), random.choice([12, 12, 13])
    h = random.choice([0, 100, random.uniform(0, 10)], p=[0.1, 0.1, 0.8])
    delta = random.choice([0, 1, random.uniform(-3, 3), 20], p=[0.2, 0.4, 0.3, 0.1])
    chain = Chain(h * FIELDS[kind](random, L), str(random.choice(["open", "periodic"])), delta)
    epsilon = random.choice([0.5, random.uniform(), random.integers(2)], p=[0.4, 0.5, 0.1])
    return chain, int(random.integers(100, 300)), float(epsilon)


def check_problem(seed):
    chain, nev, epsilon = random_problem(seed)
    levels, outcomes, tight = Oracle.of(chain).levels(), [], None
    for tol in (1e-9, 1e-5):
        with warnings.catch_warnings(), watched_slices(fewest=48) as parts:
            warnings.simplefilter("ignore", UserWarning)
            sample = solve(chain, nev, epsilon, "chebyshev", tol=tol, vectors=True)
        target = levels[0] + epsilon * np.ptp(levels)
        assert_nearest_levels(sample.energies, levels, target, nev, tol=max(1e-9, tol / 1000))
        np.testing.assert_allclose(sample.vectors @ sample.vectors.T, np.eye(nev), 0, tol)
        tight = tight or sample
        assert_same_physics(sample, tight)
        widest = max((size for size, _ in parts), default=0)
        kind = "one band" if widest == nev else "wider slices" if widest > 100 else "slices"
        outcomes.append(f"{tol:g}: {kind if parts else sample.method}")
    return outcomes


if __name__ == "__main__":
    report(check_problem, random_problem)

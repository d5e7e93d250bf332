"""Seeded random problems for the block solver, against dense diagonalization.

Each is solved to 1e-9, to 1e-5, and by every leapfrog scheme that can take it. The suite runs a
few. For all of them: run/sweep chain_sweep 1000. The arguments are those of `range`.
"""

import multiprocessing
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial

import numpy as np
from forced_schemes import LEAPFROGS, Unavailable, forced
from oracle import Oracle, assert_nearest_levels

import slepc_mbl

RUNS = ((1e-9, None), (1e-5, None), *((1e-5, name) for name in LEAPFROGS), (1e-9, "extra double"))
_MOST_WORK = 4e8  # about a second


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


def assert_same_physics(loose, tight):
    """To 1e-4, wherever the tight solve itself settles the values that well."""
    # Levels on both sides may tie for the last place, and each solve may then take other ones.
    lowest = min(loose.energies[0], tight.energies[0]) + 1e-7
    shift = np.sum(loose.energies < lowest) - np.sum(tight.energies < lowest)
    undefined = (
        np.isnan(loose.gap_ratios[max(shift, 0) :]),
        np.isnan(tight.gap_ratios[max(-shift, 0) :]),
    )
    assert all(theirs or not ours for ours, theirs in zip(*undefined, strict=False))
    gaps = np.diff(tight.energies)
    if np.allclose(loose.energies, tight.energies, 0, 1e-7) and gaps.min(initial=1) > 1e-6:
        for name in ("entropy", "twist", "magnetization", "gap_ratios"):
            # The outermost levels may be degenerate with one beyond the window.
            values, expected = (getattr(sample, name)[1:-1] for sample in (loose, tight))
            np.testing.assert_allclose(values, expected, rtol=0, atol=1e-4, err_msg=name)


def check_problem(seed, runs=RUNS[:2]):
    """What each run came to."""
    chain, nev, epsilon = random_problem(seed)
    levels = Oracle.of(chain).levels()
    target = levels[0] + epsilon * (levels[-1] - levels[0])
    outcomes, tight = [], None
    for tol, first in runs:
        if first and not tight.scheme:
            break
        forcing = forced(first, most_work=_MOST_WORK) if first else nullcontext([])
        with warnings.catch_warnings(), forcing as tried:
            warnings.simplefilter("ignore", UserWarning)
            try:
                sample = slepc_mbl.solve(chain, nev, epsilon, solver="chebyshev", tol=tol)
            except Unavailable:
                continue
        assert_nearest_levels(sample.energies, levels, target, nev, tol=max(1e-9, tol / 1000))
        assert sample.residuals.max() <= tol
        tight = tight or sample
        assert_same_physics(sample, tight)
        if first:
            outcomes.append(f"{tol:g}, forced {first}: {'went on' if tried[1:] else 'finished'}")
        else:
            outcomes.append(f"{tol:g}: {sample.scheme or sample.method}")
    return outcomes


def _outcomes(check, describe, seed):
    try:
        return check(seed)
    except (AssertionError, slepc_mbl.ConvergenceError) as error:
        print(seed, describe(seed), error, flush=True)
        return ["WRONG" if isinstance(error, AssertionError) else "FAILED"]


def report(check, describe):
    """On every core. The workers start afresh, since MPI does not survive a fork."""
    outcomes, seeds = Counter(), range(*map(int, sys.argv[1:]))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for found in pool.map(partial(_outcomes, check, describe), seeds):
            outcomes.update(found)
    for outcome, count in sorted(outcomes.items()):
        print(f"{count:5} {outcome}")
    sys.exit(outcomes["WRONG"] + outcomes["FAILED"] > 0)


if __name__ == "__main__":
    report(partial(check_problem, runs=RUNS), random_problem)

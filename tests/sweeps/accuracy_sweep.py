"""Rings at 1e-5 beside the same ones at 1e-9. The promised 1e-4 must hold with a margin of 2.

Usage: run/sweep accuracy_sweep L PAIRS SAMPLES, such as 16 50 200, 18 50 200 and 18 1000 4.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from slepc_mbl import Chain, solve

NAMES = ("energies", "entropy", "twist", "magnetization", "gap_ratios")
STRENGTHS, MOST = (3, 5, 1, 8), 5e-5


def differences(L, nev, index):
    h = STRENGTHS[index % len(STRENGTHS)]
    chain = Chain(np.random.default_rng([L, index]).uniform(-h, h, L))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        loose, tight = (solve(chain, nev, tol=tol) for tol in (1e-5, 1e-9))
    return [np.abs(getattr(loose, name) - getattr(tight, name)).max() for name in NAMES]


if __name__ == "__main__":
    L, nev, samples = map(int, sys.argv[1:])
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = np.array([*pool.map(partial(differences, L, nev), range(samples))])
    for name, column in zip(NAMES, found.T, strict=True):
        print(f"{name:14} {column.max():.1e}, in sample {column.argmax()}")
    sys.exit(not found.max() <= MOST)

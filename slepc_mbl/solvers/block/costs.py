"""The block solver's memory and time."""

from __future__ import annotations

import math

import numpy as np

from slepc_mbl.solvers.sizing import GUARD_LEVELS, Job, Needs, Shares

LARGEST_DENSE = 500  # up to this dimension LAPACK is quicker


def spare_levels(dimension: int, nev: int) -> float:
    """Levels in the band besides the wanted ones.

    A wider band shortens the filter, as 1/N, and lengthens the dense steps, as N².
    """
    balanced = (1000 * dimension) ** (1 / 3) - 50
    return min(max(balanced, 70), 250) + 0.2 * max(0, nev - 50)


def basis_size(dimension: int, nev: int) -> int:
    """The band's samples, and the eigenvectors made from them."""
    return math.ceil(nev + spare_levels(dimension, nev) + max(nev, 48) + 4 * GUARD_LEVELS)


def largest_dense(nev: int) -> int:
    return max(3 * nev, LARGEST_DENSE)


def memory(job: Job, shares: Shares) -> Needs:
    return Needs(0.0, 0.0 if job.request.device == "cpu" else shares.blocks)


def seconds(job: Job, _h: float) -> float:
    n = job.dimension
    for_each_entry = float(np.interp(n, (5e4, 7e5), (0.9e-9, 2.3e-9)))  # as caches overflow
    return 0.015 + 5.5 * n * n * for_each_entry

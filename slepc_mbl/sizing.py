"""Which method a problem gets, and how large its bases are. Solvers and the planner share it."""

from __future__ import annotations

import math

from slepc_mbl.request import Request

GUARD_LEVELS = 3  # found beyond the wanted ones, to mark where the window ends
SMALLEST_ITERATIVE = {"sinvert": 0, "chebyshev": 500}


def krylov_basis_size(levels: int) -> int:
    return max(2 * (levels - GUARD_LEVELS), levels + 15)


def spare_levels(dimension: int, nev: int) -> float:
    """Levels in the Chebyshev band besides the wanted ones.

    A wider band shortens the filter, as 1/N, and lengthens the dense steps, as N².
    """
    balanced = (1000 * dimension) ** (1 / 3) - 50
    return min(max(balanced, 70), 250) + 0.2 * max(0, nev - 50)


def chebyshev_basis_size(dimension: int, nev: int) -> int:
    """The band's samples, and the eigenvectors made from them."""
    return math.ceil(nev + spare_levels(dimension, nev) + max(nev, 48) + 4 * GUARD_LEVELS)


def uses_dense(dimension: int, request: Request) -> bool:
    nev = request.nev
    if request.solver == "sinvert":
        iterative = krylov_basis_size(nev + GUARD_LEVELS) + GUARD_LEVELS
    else:
        iterative = 3 * nev
    return dimension <= max(iterative, SMALLEST_ITERATIVE[request.solver])

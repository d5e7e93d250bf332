"""Groups of vectors that can take their Rayleigh–Ritz steps apart, in time linear in their number.

Among vectors that diagonalize (H − σ)², H mixes two by at most r₁r₂ / Δ. The r are their residuals,
and Δ is the gap between their values of that square.
"""

from __future__ import annotations

import numpy as np

from slepc_mbl.arrays import Array, beside, column_chunks
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import rayleigh_ritz, split_at_gaps

_MIXING = 1e-4  # at worst; residuals are far from parallel, so it is far less
_NEGLIGIBLE = 0.1  # of the goal, for what rounding leaves between two groups
_CACHED_ENTRIES = 1 << 17


def separate_groups(squares: np.ndarray, goal: float, rounding: float) -> list[slice]:
    least = goal**2 / _MIXING + squares.max(initial=0.0) * rounding / (_NEGLIGIBLE * goal)
    return split_at_gaps(squares, least)


def merged(vectors: Array, groups: list[slice], parts: list[Eigenpairs]) -> Eigenpairs:
    """In place. Each part's vectors begin its group."""
    if len(parts) == 1:
        return parts[0]
    energies = np.concatenate([part.energies for part in parts])
    residuals = np.concatenate([part.residuals for part in parts])
    places = np.concatenate(
        [
            group.start + np.arange(len(part.energies))
            for group, part in zip(groups, parts, strict=True)
        ]
    )
    order = np.argsort(energies, kind="stable")
    sources = beside(vectors, places[order])
    for chunk in column_chunks(vectors, _CACHED_ENTRIES):
        chunk[: len(order)] = chunk[sources]
    return Eigenpairs(energies[order], residuals[order], vectors[: len(order)])


def rayleigh_ritz_in_groups(
    problem: Problem, squares: np.ndarray, vectors: Array, goal: float
) -> Eigenpairs:
    """In place. `squares` has ‖(H − σ)ψ‖² for each vector."""
    groups = separate_groups(squares, goal, problem.spectrum.rounding)
    return merged(vectors, groups, [rayleigh_ritz(problem, vectors[group]) for group in groups])

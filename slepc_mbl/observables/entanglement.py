"""Entanglement across a cut, block by block in the magnetization left of the cut."""

from __future__ import annotations

import math

import numpy as np

from slepc_mbl.model.basis import popcount
from slepc_mbl.observables.diagonal import entropy_of
from slepc_mbl.observables.eigenstates import Eigenstates

_BATCH_ENTRIES = 1 << 15  # small blocks go to LAPACK many at a time


def _block_shapes(L: int, up_spins: int, cut: int) -> dict[int, tuple[int, int]]:
    """For each count of up spins in sites 1..cut: the states to the right, and to the left."""
    counts = range(max(0, up_spins - (L - cut)), min(cut, up_spins) + 1)
    return {left: (math.comb(L - cut, up_spins - left), math.comb(cut, left)) for left in counts}


def schmidt_rank(L: int, up_spins: int, cut: int) -> int:
    return sum(map(min, _block_shapes(L, up_spins, cut).values()))


def _schmidt_weights(eigenstates: Eigenstates, cut: int) -> np.ndarray:
    """The eigenvalues of ρ for sites 1..cut, for each eigenstate."""
    left_ups = popcount(eigenstates.states & ((1 << cut) - 1))
    nev, blocks = len(eigenstates.vectors), []
    for left, shape in _block_shapes(eigenstates.L, eigenstates.up_spins, cut).items():
        # In ascending order of states, these rows are the Schmidt matrix, row by row.
        rows = np.flatnonzero(left_ups == left)
        weights = np.zeros((nev, min(shape)))
        batch = eigenstates.ranks * max(1, _BATCH_ENTRIES // math.prod(shape))
        for first in range(0, nev, batch):
            mine, whole = eigenstates.redistribute(
                eigenstates.vectors[first : first + batch].take(rows, 1)
            )
            matrices = whole.reshape(-1, *shape)
            wide = matrices if shape[0] <= shape[1] else matrices.swapaxes(1, 2)
            weights[first : first + batch][mine] = np.linalg.eigvalsh(wide @ wide.swapaxes(1, 2))
        blocks.append(weights)
    return np.clip(eigenstates.sum(np.hstack(blocks)), 0.0, 1.0)


def entropy(eigenstates: Eigenstates, cut: int) -> np.ndarray:
    return entropy_of(_schmidt_weights(eigenstates, cut))


def entropy_profile(eigenstates: Eigenstates) -> np.ndarray:
    return np.column_stack([entropy(eigenstates, cut) for cut in range(1, eigenstates.L)])


def half_chain_spectrum(eigenstates: Eigenstates) -> np.ndarray:
    """The eigenvalues of ρ, in descending order."""
    return np.sort(_schmidt_weights(eigenstates, eigenstates.L // 2))[:, ::-1]

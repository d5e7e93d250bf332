"""Entanglement across a cut and between two sites, and the correlations that the latter needs."""

from __future__ import annotations

import math

import numpy as np

from slepc_mbl.model.basis import Basis
from slepc_mbl.observables.diagonal import (
    Eigenstates,
    connected_correlations,
    entropy_of,
    magnetization,
)

_BATCH_ENTRIES = 1 << 15  # small blocks go to LAPACK many at a time
_ROWS_AT_ONCE = 512
_WHOLE_ENTRIES = 1 << 20  # a rank takes as many whole vectors as this allows, or else one


def schmidt_rank(basis: Basis, cut: int) -> int:
    return sum(map(min, basis.schmidt_blocks(cut).values()))


def _schmidt_weights(eigenstates: Eigenstates, cut: int) -> np.ndarray:
    """The eigenvalues of ρ for sites 1..cut, for each eigenstate."""
    labels = eigenstates.basis.schmidt_labels(eigenstates.states, cut)
    nev, blocks = len(eigenstates.vectors), []
    for label, shape in eigenstates.basis.schmidt_blocks(cut).items():
        # In ascending order of states, these rows are the Schmidt matrix, row by row.
        rows = np.flatnonzero(labels == label)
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


def _lowered_overlaps(vectors: np.ndarray, basis: Basis) -> np.ndarray:
    """⟨S⁺_i S⁻_j⟩ for whole vectors, as the overlap of S⁻_i ψ with S⁻_j ψ."""
    L, lower = basis.L, basis.lowered()
    overlaps, sites = np.zeros((len(vectors), L, L)), 1 << np.arange(L)
    if lower is None or not len(vectors):
        return overlaps
    for batch in lower.batches(range(lower.dimension), _ROWS_AT_ONCE):
        states = batch[:, None]
        is_down, sources = states & sites == 0, np.zeros((len(states), L), int)
        sources[is_down] = basis.rows((states | sites)[is_down])
        lowered = vectors.take(sources, axis=1) * is_down
        overlaps += lowered.swapaxes(1, 2) @ lowered
    return overlaps


def transverse_correlations(eigenstates: Eigenstates) -> np.ndarray:
    """⟨Sx_i Sx_j⟩."""
    L, nev, basis = eigenstates.L, len(eigenstates.vectors), eigenstates.basis
    each = max(1, _WHOLE_ENTRIES // basis.dimension)
    batch = nev if eigenstates.ranks == 1 else eigenstates.ranks * each
    overlaps = np.zeros((nev, L, L))
    for first in range(0, nev, batch):
        mine, whole = eigenstates.redistribute(eigenstates.vectors[first : first + batch])
        overlaps[first : first + batch][mine] = _lowered_overlaps(whole, basis)
    return np.where(np.eye(L), 0.25, eigenstates.sum(overlaps) / 2)


def mutual_information(eigenstates: Eigenstates) -> np.ndarray:
    """With Sz conserved, the density matrix of two sites mixes only ↑↓ with ↓↑."""
    means = magnetization(eigenstates)
    left, right = means[:, :, None], means[:, None, :]
    aligned = connected_correlations(eigenstates) + left * right
    splitting = np.hypot((left - right) / 2, 2 * transverse_correlations(eigenstates))
    weights = [0.25 + aligned + sign * (left + right) / 2 for sign in (1, -1)]
    weights += [0.25 - aligned + sign * splitting for sign in (1, -1)]
    single = entropy_of(np.stack((0.5 + means, 0.5 - means), axis=-1))
    shared = single[:, :, None] + single[:, None, :] - entropy_of(np.stack(weights, axis=-1))
    return np.where(np.eye(eigenstates.L), 0.0, np.maximum(shared, 0.0))

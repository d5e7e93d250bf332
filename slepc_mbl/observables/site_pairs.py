"""Observables of two sites that are not diagonal in the Sz basis."""

from __future__ import annotations

import numpy as np

from slepc_mbl.model.basis import sector_basis
from slepc_mbl.observables.diagonal import connected_correlations, entropy_of, magnetization
from slepc_mbl.observables.eigenstates import Eigenstates

_SEGMENTS_AT_ONCE = 2
_WHOLE_ENTRIES = 1 << 20  # a rank takes as many whole vectors as this allows, or else one


def _lowered_overlaps(vectors: np.ndarray, L: int, up_spins: int) -> np.ndarray:
    """⟨S⁺_i S⁻_j⟩ for whole vectors, as the overlap of S⁻_i ψ with S⁻_j ψ."""
    overlaps = np.zeros((len(vectors), L, L))
    if not (up_spins and len(vectors)):
        return overlaps
    basis, lower = sector_basis(L, up_spins), sector_basis(L, up_spins - 1)
    segments, sites = range(len(lower.high_words)), 1 << np.arange(L)
    for first in segments[::_SEGMENTS_AT_ONCE]:
        states = lower.states(segments[first : first + _SEGMENTS_AT_ONCE])[:, None]
        is_down, sources = states & sites == 0, np.zeros((len(states), L), int)
        sources[is_down] = basis.rows((states | sites)[is_down])
        lowered = vectors.take(sources, axis=1) * is_down
        overlaps += lowered.swapaxes(1, 2) @ lowered
    return overlaps


def transverse_correlations(eigenstates: Eigenstates) -> np.ndarray:
    """⟨Sx_i Sx_j⟩."""
    L, nev, up_spins = eigenstates.L, len(eigenstates.vectors), eigenstates.up_spins
    each = max(1, _WHOLE_ENTRIES // sector_basis(L, up_spins).dimension)
    batch = nev if eigenstates.ranks == 1 else eigenstates.ranks * each
    overlaps = np.zeros((nev, L, L))
    for first in range(0, nev, batch):
        mine, whole = eigenstates.redistribute(eigenstates.vectors[first : first + batch])
        overlaps[first : first + batch][mine] = _lowered_overlaps(whole, L, up_spins)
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

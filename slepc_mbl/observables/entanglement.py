"""Entanglement across a cut and between two sites, and the correlations that the latter needs."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from slepc_mbl.arrays import Array, beside, chunk_entries, module_of
from slepc_mbl.model.basis import Basis, spins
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


def squared_singular_values(matrices: Array) -> Array:
    """Of one matrix, or of each in a stack."""
    wide = matrices if matrices.shape[-2] <= matrices.shape[-1] else matrices.swapaxes(-1, -2)
    return module_of(wide).linalg.eigvalsh(wide @ wide.swapaxes(-1, -2).conj())


def _schmidt_weights(eigenstates: Eigenstates, cut: int) -> np.ndarray:
    """The eigenvalues of ρ for sites 1..cut, for each eigenstate."""
    labels = eigenstates.basis.schmidt_labels(eigenstates.states, cut)
    vectors, xp = eigenstates.vectors, module_of(eigenstates.vectors)
    nev, blocks = len(vectors), []
    for label, shape in eigenstates.basis.schmidt_blocks(cut).items():
        # In ascending order of states, these rows are the Schmidt matrix, row by row.
        rows = beside(vectors, np.flatnonzero(labels == label))
        weights = xp.zeros((nev, min(shape)))
        batch = eigenstates.ranks * max(1, _BATCH_ENTRIES // math.prod(shape))
        for first in range(0, nev, batch):
            mine, whole = eigenstates.redistribute(vectors[first : first + batch].take(rows, 1))
            # A GPU takes a stack by Jacobi's method, which is slow for one large matrix.
            matrices = whole.reshape(shape if len(whole) == 1 else (len(whole), *shape))
            weights[first : first + batch][mine] = squared_singular_values(matrices)
        blocks.append(weights)
    return np.clip(eigenstates.sum(xp.hstack(blocks)), 0.0, 1.0)


def entropy(eigenstates: Eigenstates, cut: int) -> np.ndarray:
    return entropy_of(_schmidt_weights(eigenstates, cut))


def entropy_profile(eigenstates: Eigenstates) -> np.ndarray:
    return np.column_stack([entropy(eigenstates, cut) for cut in range(1, eigenstates.L)])


def half_chain_spectrum(eigenstates: Eigenstates) -> np.ndarray:
    """The eigenvalues of ρ, in descending order."""
    return np.sort(_schmidt_weights(eigenstates, eigenstates.L // 2))[:, ::-1]


def _lowered_overlaps(vectors: Array, basis: Basis) -> Array:
    """For whole vectors: ⟨S⁺_i S⁻_j⟩, ⟨S⁺_i S⁺_j⟩, and ⟨S⁺_i Sz_j⟩ with ⟨S⁺_i⟩ on its diagonal.

    Each is an overlap with S⁻_i ψ, and vanishes unless the other side lies in the same basis.
    """
    L, lower, xp = basis.L, basis.lowered(), module_of(vectors)
    overlaps, sites = xp.zeros((len(vectors), 3, L, L)), 1 << np.arange(L)
    if lower is None or not len(vectors):
        return overlaps

    def flipped(states: np.ndarray, which: np.ndarray) -> Array:
        sources = np.zeros(which.shape, int)
        sources[which] = basis.rows((states[:, None] ^ sites)[which])
        return vectors.take(xp.asarray(sources), axis=1) * xp.asarray(which)

    width = len(vectors) * L
    at_once = max(1, chunk_entries(vectors, _ROWS_AT_ONCE * width) // width)
    for states in lower.batches(range(lower.dimension), at_once):
        sz = spins(states, L)
        lowered = flipped(states, sz < 0).swapaxes(1, 2)
        overlaps[:, 0] += lowered @ lowered.swapaxes(1, 2)
        if lower.lowered() == basis:
            overlaps[:, 1] += lowered @ flipped(states, sz > 0)
        if lower == basis:  # S⁻_i leaves site i down, so the diagonal gets −½⟨S⁺_i⟩
            own = vectors.take(xp.asarray(basis.rows(states)), axis=1)[:, :, None]
            overlaps[:, 2] += lowered @ (own * xp.asarray(sz)) * (1 - 3 * xp.eye(L))
    return overlaps


def _raising_terms(eigenstates: Eigenstates) -> np.ndarray:
    L, nev, basis = eigenstates.L, len(eigenstates.vectors), eigenstates.basis
    each = max(1, _WHOLE_ENTRIES // basis.dimension)
    batch = nev if eigenstates.ranks == 1 else eigenstates.ranks * each
    overlaps = module_of(eigenstates.vectors).zeros((nev, 3, L, L))
    for first in range(0, nev, batch):
        mine, whole = eigenstates.redistribute(eigenstates.vectors[first : first + batch])
        overlaps[first : first + batch][mine] = _lowered_overlaps(whole, basis)
    return eigenstates.sum(overlaps).swapaxes(0, 1)


def transverse_correlations(eigenstates: Eigenstates) -> np.ndarray:
    """⟨Sx_i Sx_j⟩."""
    swapping, raising, _ = _raising_terms(eigenstates)
    return np.where(np.eye(eigenstates.L), 0.25, (swapping + raising) / 2)


def mutual_information(eigenstates: Eigenstates) -> np.ndarray:
    means, (i, j) = magnetization(eigenstates), np.triu_indices(eigenstates.L, 1)
    swapping, raising, mixed = _raising_terms(eigenstates)
    sideways = mixed.diagonal(0, 1, 2)
    aligned = connected_correlations(eigenstates)[:, i, j] + means[:, i] * means[:, j]
    # The lower triangle of the two sites' density matrix, over ↓↓, ↓↑, ↑↓ and ↑↑.
    pair = np.zeros((*aligned.shape, 4, 4))
    for row, (left, right) in enumerate(product((-0.5, 0.5), repeat=2)):
        pair[..., row, row] = (
            0.25 + left * means[:, i] + right * means[:, j] + 4 * left * right * aligned
        )
    for up, sign in enumerate((-1, 1)):
        pair[..., 2 + up, up] = sideways[:, i] / 2 + sign * mixed[:, i, j]
        pair[..., 2 * up + 1, 2 * up] = sideways[:, j] / 2 + sign * mixed[:, j, i]
    pair[..., 2, 1], pair[..., 3, 0] = swapping[:, i, j], raising[:, i, j]
    length = np.hypot(means, sideways)
    single = entropy_of(np.stack((0.5 + length, 0.5 - length), axis=-1))
    shared = np.zeros_like(mixed)
    shared[:, i, j] = single[:, i] + single[:, j] - entropy_of(np.linalg.eigvalsh(pair))
    return np.maximum(shared + shared.swapaxes(1, 2), 0.0)

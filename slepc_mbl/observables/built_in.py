"""Our own observables. Each takes the same `States` as a user's function does."""

from __future__ import annotations

from collections import defaultdict
from itertools import combinations, product

import numpy as np

from slepc_mbl.arrays import Array, module_of, special_functions
from slepc_mbl.model.basis import first_sites, spins
from slepc_mbl.observables.pieces import chances_of
from slepc_mbl.observables.states import States, entropy_of

# X^flip Z^sign, over ↓ and ↑.
_STRINGS = np.array([[np.eye(2), np.diag([-1, 1])], [np.eye(2)[::-1], np.diag([-1, 1])[::-1]]])


def entropy(states: States) -> np.ndarray:
    return states.entropy(range(states.L // 2))


def magnetization(states: States) -> np.ndarray:
    halves = enumerate(states.pieces.tables.halves)
    return np.hstack([states.pieces.mean_of_half(side, half.spins) for side, half in halves])


def twist(states: States) -> np.ndarray:
    return states.pieces.mean_of_rows(states.pieces.tables.twists) @ np.array([1, 1j])


def number_entropy(states: States) -> np.ndarray:
    """The entropy of the number of up spins in the first half of the sites."""
    ups = (states.pieces.tables.halves[0].spins > 0).sum(axis=1, keepdims=True)
    return entropy_of(states.pieces.mean_of_half(0, 1.0 * (ups == np.arange(states.L // 2 + 1))))


def participation_entropies(states: States) -> np.ndarray:
    """The Rényi entropies of |ψ|², of the orders 1, 2 and 3."""

    def term(_words: Array, psi: Array) -> Array:
        p = chances_of(psi)
        powers = special_functions(p).entr(p), p**2, p**3
        return module_of(p).stack([each.sum(axis=1) for each in powers], axis=1)

    sums = states.pieces.total(term)
    entropies = np.column_stack((sums[:, 0], -np.log(sums[:, 1]), -np.log(sums[:, 2]) / 2))
    return np.maximum(entropies, 0.0)


def entropy_profile(states: States) -> np.ndarray:
    return np.column_stack([states.entropy(range(cut)) for cut in range(1, states.L)])


def entanglement_spectrum(states: States) -> np.ndarray:
    """The eigenvalues of the half chain's density matrix, in descending order."""
    weights = states.pieces.schmidt_weights(first_sites(states.L // 2), roughly=False)
    return np.sort(weights)[:, ::-1]


def connected_correlations(states: States) -> np.ndarray:
    L, means = states.L, magnetization(states)

    def term(words: Array, psi: Array) -> Array:
        sz = spins(words, L)
        return chances_of(psi) @ (sz[:, :, None] * sz[:, None]).reshape(-1, L * L)

    return states.pieces.total(term, L * L).reshape(-1, L, L) - means[:, :, None] * means[:, None]


def kl_divergences(states: States) -> np.ndarray:
    """Σ p ln(p / q), from each eigenstate p to the next one up, q."""

    def term(_words: Array, psi: Array) -> Array:
        p = chances_of(psi)
        return special_functions(p).rel_entr(p[:-1], p[1:]).sum(axis=1)

    return states.pieces.total(term)


def transverse_correlations(states: States) -> np.ndarray:
    """⟨Sx_i Sx_j⟩."""
    values = np.full((len(states), states.L, states.L), 0.25)
    for i, j in combinations(range(states.L), 2):
        values[:, i, j] = values[:, j, i] = states.expect([("xx", [i, j], 1.0)])
    return values


def mutual_information(states: States) -> np.ndarray:
    """From each pair's density matrix, which is the sum of ⟨P⟩ P†/4 over its 16 strings P."""
    L, pairs, masks = states.L, [*combinations(range(states.L), 2)], defaultdict(set)
    words = [[a << i | b << j for a, b in product((0, 1), repeat=2)] for i, j in pairs]
    for own in words:
        for flips in own:
            masks[flips].update(own)
    means = {
        (flips, mask): column
        for flips, some in masks.items()
        for mask, column in zip(some, states.pieces.string_means(flips, [*some]).T, strict=True)
    }
    shared = np.zeros((len(states), L, L))
    for (i, j), own in zip(pairs, words, strict=True):
        by_string = np.reshape([means[each] for each in product(own, own)], (2, 2, 2, 2, -1))
        both = np.einsum("fgstk,fsca,gtdb->kabcd", by_string, _STRINGS, _STRINGS) / 4
        parts = both.trace(0, 2, 4), both.trace(0, 1, 3), both.reshape(-1, 4, 4)
        first, second, joint = (entropy_of(np.linalg.eigvalsh(each)) for each in parts)
        shared[:, i, j] = shared[:, j, i] = np.maximum(first + second - joint, 0.0)
    return shared


def sz_matrix_elements(states: States) -> np.ndarray:
    return np.array([states.elements([("z", [site], 1.0)]) for site in range(states.L)])

"""Vectors as observables see them, and the observables that are diagonal in the Sz basis."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from slepc_mbl.arrays import Array, beside, chunk_entries, module_of, special_functions
from slepc_mbl.model.basis import Basis, spins

_CHUNK_ROWS = 1024


class Eigenstates(NamedTuple):
    """The vectors may lie on a GPU, and be spread over ranks by rows."""

    basis: Basis
    states: np.ndarray  # the basis states of our rows
    vectors: Array  # (nev, our rows)
    ranks: int
    sum: Callable[[Array], np.ndarray]  # over ranks, and onto the host
    redistribute: Callable[[Array], tuple[slice, Array]]  # pieces of all → some, whole

    @property
    def L(self) -> int:
        return self.basis.L


def entropy_of(probabilities: np.ndarray) -> np.ndarray:
    """Over the last axis. Rounding may have left them a little outside [0, 1]."""
    return special.entr(np.clip(probabilities, 0.0, 1.0)).sum(axis=-1) + 0.0  # never −0


def chances_of(amplitudes: Array) -> Array:
    return (amplitudes * amplitudes.conj()).real


def _total(eigenstates: Eigenstates, term: Callable[[Array, Array], Array]) -> np.ndarray:
    """Over chunks of basis states and their amplitudes. No rows make one empty chunk."""
    vectors, width = eigenstates.vectors, len(eigenstates.vectors) + eigenstates.L**2
    states, rows = beside(vectors, eigenstates.states), chunk_entries(vectors, _CHUNK_ROWS * width)
    chunks = [slice(at, at + rows // width) for at in range(0, len(states) or 1, rows // width)]
    return eigenstates.sum(sum(term(states[some], vectors[:, some]) for some in chunks))


def _expectation(eigenstates: Eigenstates, of_spins: Callable[[Array], Array]) -> np.ndarray:
    L = eigenstates.L
    return _total(eigenstates, lambda states, psi: chances_of(psi) @ of_spins(spins(states, L)))


def magnetization(eigenstates: Eigenstates) -> np.ndarray:
    return _expectation(eigenstates, lambda sz: sz)


def twist(eigenstates: Eigenstates) -> np.ndarray:
    xp = module_of(eigenstates.vectors)
    angles = 2 * np.pi / eigenstates.L * xp.arange(1, eigenstates.L + 1)

    def phase(sz: Array) -> Array:
        turned = sz @ angles
        return xp.stack((xp.cos(turned), xp.sin(turned)), axis=1)

    return _expectation(eigenstates, phase) @ np.array([1, 1j])


def connected_correlations(eigenstates: Eigenstates) -> np.ndarray:
    L, means = eigenstates.L, magnetization(eigenstates)
    pairs = _expectation(eigenstates, lambda sz: (sz[:, :, None] * sz[:, None]).reshape(-1, L * L))
    return pairs.reshape(-1, L, L) - means[:, :, None] * means[:, None]


def number_entropy(eigenstates: Eigenstates) -> np.ndarray:
    """That of the number of up spins in the first half of the sites."""
    half = eigenstates.L // 2

    def has_count(sz: Array) -> Array:
        return (sz[:, :half] > 0).sum(axis=1, keepdims=True) == module_of(sz).arange(half + 1)

    return entropy_of(_expectation(eigenstates, has_count))


def sz_matrix_elements(eigenstates: Eigenstates) -> np.ndarray:
    def term(states: Array, psi: Array) -> Array:
        by_site = [psi.conj() * sz @ psi.T for sz in spins(states, eigenstates.L).T]
        return module_of(psi).stack(by_site)

    return _total(eigenstates, term)


def participation_entropies(eigenstates: Eigenstates) -> np.ndarray:
    """Rényi entropies of |ψ|², of the orders 1, 2 and 3."""

    def term(_states: Array, psi: Array) -> Array:
        p = chances_of(psi)
        powers = special_functions(p).entr(p), p**2, p**3
        return module_of(p).stack([each.sum(axis=1) for each in powers], axis=1)

    sums = _total(eigenstates, term)
    entropies = np.column_stack((sums[:, 0], -np.log(sums[:, 1]), -np.log(sums[:, 2]) / 2))
    return np.maximum(entropies, 0.0)


def kl_divergences(eigenstates: Eigenstates) -> np.ndarray:
    """Σ p ln(p / q), from each eigenstate p to the next one up, q."""

    def term(_states: Array, psi: Array) -> Array:
        p = chances_of(psi)
        return special_functions(p).rel_entr(p[:-1], p[1:]).sum(axis=1)

    return _total(eigenstates, term)

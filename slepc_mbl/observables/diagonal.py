"""Vectors as observables see them, and the observables that are diagonal in the Sz basis."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from slepc_mbl.model.basis import Basis, spins

_CHUNK_ROWS = 1024


class Eigenstates(NamedTuple):
    """They may be spread over ranks, by rows."""

    basis: Basis
    states: np.ndarray  # the basis states of our rows
    vectors: np.ndarray  # (nev, our rows)
    ranks: int
    sum: Callable[[np.ndarray], np.ndarray]  # over ranks
    redistribute: Callable[[np.ndarray], tuple[slice, np.ndarray]]  # pieces of all → some, whole

    @property
    def L(self) -> int:
        return self.basis.L


def entropy_of(probabilities: np.ndarray) -> np.ndarray:
    """Over the last axis. Rounding may have left them a little outside [0, 1]."""
    return special.entr(np.clip(probabilities, 0.0, 1.0)).sum(axis=-1) + 0.0  # never −0


def _chunks(eigenstates: Eigenstates) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Basis states and their probabilities; at least one chunk, so that sums get their shape."""
    for first in range(0, max(1, len(eigenstates.states)), _CHUNK_ROWS):
        rows = slice(first, first + _CHUNK_ROWS)
        yield eigenstates.states[rows], eigenstates.vectors[:, rows] ** 2


def _total(
    eigenstates: Eigenstates, term: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    return eigenstates.sum(np.asarray(sum(term(*chunk) for chunk in _chunks(eigenstates))))


def _expectation(
    eigenstates: Eigenstates, of_spins: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    return _total(eigenstates, lambda states, p: p @ of_spins(spins(states, eigenstates.L)))


def magnetization(eigenstates: Eigenstates) -> np.ndarray:
    return _expectation(eigenstates, lambda sz: sz)


def twist(eigenstates: Eigenstates) -> np.ndarray:
    angles = 2 * np.pi / eigenstates.L * np.arange(1, eigenstates.L + 1)

    def phase(sz: np.ndarray) -> np.ndarray:
        turned = sz @ angles
        return np.column_stack((np.cos(turned), np.sin(turned)))

    return _expectation(eigenstates, phase) @ np.array([1, 1j])


def connected_correlations(eigenstates: Eigenstates) -> np.ndarray:
    L, means = eigenstates.L, magnetization(eigenstates)
    pairs = _expectation(eigenstates, lambda sz: (sz[:, :, None] * sz[:, None]).reshape(-1, L * L))
    return pairs.reshape(-1, L, L) - means[:, :, None] * means[:, None]


def number_entropy(eigenstates: Eigenstates) -> np.ndarray:
    """That of the number of up spins in the first half of the sites."""
    half = eigenstates.L // 2

    def has_count(sz: np.ndarray) -> np.ndarray:
        return (sz[:, :half] > 0).sum(axis=1, keepdims=True) == np.arange(half + 1)

    return entropy_of(_expectation(eigenstates, has_count))


def sz_matrix_elements(eigenstates: Eigenstates) -> np.ndarray:
    vectors, L = eigenstates.vectors, eigenstates.L
    elements = np.zeros((L, len(vectors), len(vectors)))
    for first in range(0, len(eigenstates.states), _CHUNK_ROWS):
        rows = slice(first, first + _CHUNK_ROWS)
        for total, sz in zip(elements, spins(eigenstates.states[rows], L).T, strict=True):
            total += vectors[:, rows] * sz @ vectors[:, rows].T
    return eigenstates.sum(elements)


def participation_entropies(eigenstates: Eigenstates) -> np.ndarray:
    """Rényi entropies of |ψ|², of the orders 1, 2 and 3."""
    sums = _total(
        eigenstates,
        lambda _, p: np.column_stack([term.sum(axis=1) for term in (special.entr(p), p**2, p**3)]),
    )
    entropies = np.column_stack((sums[:, 0], -np.log(sums[:, 1]), -np.log(sums[:, 2]) / 2))
    return np.maximum(entropies, 0.0)


def kl_divergences(eigenstates: Eigenstates) -> np.ndarray:
    """Σ p ln(p / q), from each eigenstate p to the next one up, q."""
    return _total(eigenstates, lambda _, p: special.rel_entr(p[:-1], p[1:]).sum(axis=1))

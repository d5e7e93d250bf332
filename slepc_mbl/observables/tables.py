"""What observables look up about one rank's rows. The samples of an ensemble share it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.model.basis import Basis, first_sites, spins
from slepc_mbl.model.connected import ListedBasis

_MOST_ROWS_TO_KEEP = 1 << 20  # beyond so many, the next solve needs the memory more than the time
_LEAST_ROOM, _VECTORS_OF_ROOM = 1 << 27, 6  # for tables that depend on an operator or on sites


class Half(NamedTuple):
    """Of the chain."""

    places: np.ndarray  # of each row's word among the half's own
    spins: np.ndarray  # of those words


class SchmidtBlock(NamedTuple):
    rows: np.ndarray
    places: np.ndarray | None  # of all ranks' rows in the flat matrix, unless they are in order
    shape: tuple[int, int]


class Partners(NamedTuple):
    """The rows whose flipped states lie in the basis. The ranks trade those for each other's."""

    rows: np.ndarray
    sources: np.ndarray  # they count through our own rows, and then through those received
    sent: np.ndarray
    counts: np.ndarray  # by rank


def _bytes_of(table: Any) -> int:
    return sum(map(_bytes_of, table)) if isinstance(table, tuple) else getattr(table, "nbytes", 0)


class Tables:
    def __init__(self, basis: Basis, row_counts: tuple[int, ...], rank: int) -> None:
        self.basis, self._ends, self._rank = basis, np.cumsum(row_counts), rank
        self._first = sum(row_counts[:rank])
        self.states = basis.states(range(self._first, self._first + row_counts[rank]))
        self._index = np.int32 if basis.dimension < 2**30 else np.int64
        self._kept: dict[Hashable, Any] = {}
        self._room = max(_LEAST_ROOM, _VECTORS_OF_ROOM * self.states.nbytes)

    def _remembered(self, build: Callable[[int], Any], word: int) -> Any:
        if (table := self._kept.get((build.__name__, word))) is None:
            table = build(word)
            if _bytes_of(table) <= self._room:
                self._kept[build.__name__, word] = table
                self._room -= _bytes_of(table)
        return table

    @cached_property
    def halves(self) -> tuple[Half, Half]:
        def half(words: np.ndarray, sites: int) -> Half:
            own, places = np.unique(words, return_inverse=True)
            return Half(places.astype(self._index), spins(own, sites))

        L, cut = self.basis.L, self.basis.L // 2
        return half(self.states & first_sites(cut), cut), half(self.states >> cut, L - cut)

    @cached_property
    def twists(self) -> np.ndarray:
        """The real and the imaginary part of each row's."""
        L = self.basis.L
        angles = np.split(2 * np.pi / L * np.arange(1, L + 1), [L // 2])
        left, right = (
            np.exp(1j * half.spins @ turns)[half.places]
            for half, turns in zip(self.halves, angles, strict=True)
        )
        return (left * right).view(float).reshape(-1, 2)

    def schmidt_blocks(self, sites: int) -> tuple[SchmidtBlock, ...]:
        return self._remembered(self._schmidt_blocks, sites)

    def _schmidt_blocks(self, sites: int) -> tuple[SchmidtBlock, ...]:
        basis = self.basis
        # For the first few sites, ascending states run through a block's matrix row by row.
        in_order = not (sites & sites + 1 or isinstance(basis, ListedBasis))
        every = self.states[:0] if in_order else basis.states(range(basis.dimension))
        ours, all_ranks = (basis.schmidt_labels(each, sites) for each in (self.states, every))
        blocks = []
        for label, shape in basis.schmidt_blocks(sites).items():
            words = every[all_ranks == label]
            row, column = (np.unique(words & of, return_inverse=True)[1] for of in (~sites, sites))
            rows = np.flatnonzero(ours == label).astype(self._index)
            blocks.append(SchmidtBlock(rows, None if in_order else row * shape[1] + column, shape))
        return tuple(blocks)

    def partners(self, flips: int) -> Partners:
        return self._remembered(self._partners, flips)

    def _partners(self, flips: int) -> Partners:
        """A flip undoes itself, so we need a rank's rows just where it needs ours."""
        rows = np.flatnonzero(self.basis.contains(self.states ^ flips))
        partners = self.basis.rows(self.states[rows] ^ flips)
        owners, sources = self._ends.searchsorted(partners, "right"), partners - self._first
        remote = np.flatnonzero(owners != self._rank)
        sources[remote[np.argsort(partners[remote])]] = len(self.states) + np.arange(len(remote))
        sent = rows[remote[np.argsort(owners[remote], kind="stable")]]
        counts = np.bincount(owners[remote], minlength=len(self._ends))
        return Partners(rows.astype(self._index), sources.astype(self._index), sent, counts)


_kept_tables = lru_cache(maxsize=1)(Tables)


def tables_of(basis: Basis, row_counts: np.ndarray, rank: int) -> Tables:
    make = _kept_tables if row_counts[rank] <= _MOST_ROWS_TO_KEEP else Tables
    return make(basis, tuple(row_counts.tolist()), rank)

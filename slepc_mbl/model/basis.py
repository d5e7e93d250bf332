"""Bases of a sector: integers in ascending order, where bit j − 1 is set if site j is up.

In a sector of Sz, a state splits into a high and a low word. All states with the same high word
are adjacent, and form a *segment*: the unit of work for kernels, ranks and GPU blocks.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np

from slepc_mbl.arrays import Array, module_of
from slepc_mbl.errors import InputError

MAX_SITES = 62  # a basis state is the bits of one signed 64-bit integer
_MAX_LOW_BITS = 10  # a segment of four vectors then takes 8 kB, and stays in the L1 cache
PARITIES = ("even", "odd")  # of the number of up spins
_ROWS_TOGETHER = 8  # a stored matrix is fastest if a rank's rows start at a multiple


def popcount(words: Array) -> Array:
    """By adding neighbouring bits, then pairs, then all bytes. It works on a GPU too."""
    counts = words.astype(np.int64)
    counts -= counts >> 1 & 0x5555555555555555
    counts = (counts & 0x3333333333333333) + (counts >> 2 & 0x3333333333333333)
    return (counts + (counts >> 4) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101 >> 56


def spins(words: Array, sites: int) -> Array:
    """Sz of each site in each word, with shape (words, sites)."""
    return ((words[:, None] >> module_of(words).arange(sites)) & 1) - 0.5


def first_sites(count: int) -> int:
    """A set of sites is a word too."""
    return (1 << count) - 1


def low_bits_for(L: int) -> int:
    return max(1, min(_MAX_LOW_BITS, L - 3))


def _words_with_popcount(bits: int, fewest: int, most: int) -> np.ndarray:
    """Ascending words, grown from the top bit so that hopeless prefixes are never stored."""
    words = ones = np.zeros(1, dtype=np.int64)
    for remaining in reversed(range(bits)):
        words = (2 * words[:, None] + (0, 1)).ravel()
        ones = (ones[:, None] + (0, 1)).ravel()
        viable = (ones <= most) & (ones + remaining >= fewest)
        words, ones = words[viable], ones[viable]
    return words


class Segments:
    """Those of one sector, and the tables of low words that they share."""

    def __init__(self, L: int, up_spins: int) -> None:
        self.L = L
        self.up_spins = up_spins
        self.low_bits = low_bits_for(L)
        self.high_bits = L - self.low_bits

        low_ones = popcount(np.arange(1 << self.low_bits))
        family_sizes = np.bincount(low_ones)
        family_starts = np.cumsum(family_sizes) - family_sizes
        self.low_words = np.argsort(low_ones, kind="stable")
        self.low_rank = np.argsort(self.low_words) - family_starts[low_ones]

        self.high_words = _words_with_popcount(self.high_bits, up_spins - self.low_bits, up_spins)
        family = up_spins - popcount(self.high_words)
        self.lengths = family_sizes[family]
        self.first_low_word = family_starts[family]
        self.starts = np.concatenate(([0], np.cumsum(self.lengths)))
        self.dimension = int(self.starts[-1])

    def split(self, parts: int) -> np.ndarray:
        """Segment boundaries that give each part nearly the same number of rows."""
        middles = self.starts[:-1] + self.lengths / 2
        return np.searchsorted(middles, np.linspace(0, self.dimension, parts + 1))

    def rows_of(self, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of these segments: its segment, and its position there."""
        lengths = self.lengths[segments]
        position = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        return np.repeat(segments, lengths), position


_segments = lru_cache(maxsize=2)(Segments)


@dataclass(frozen=True)
class Basis(ABC):
    """All that is known of the states above the model."""

    L: int

    @property
    @abstractmethod
    def labels(self) -> dict[str, Any]:
        """The quantum numbers that name the sector."""

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @property
    def segment_count(self) -> int:
        return 0

    def row_counts(self, ranks: int) -> np.ndarray:
        """Nearly equal shares."""
        whole = self.dimension // _ROWS_TOGETHER
        starts = [whole * rank // ranks * _ROWS_TOGETHER for rank in range(ranks)]
        return np.diff([*starts, self.dimension])

    @abstractmethod
    def states(self, rows: range) -> np.ndarray: ...

    def batches(self, rows: range, size: int) -> Iterator[np.ndarray]:
        """The same states, a few at a time. No rows make one empty batch."""
        return (self.states(rows[first : first + size]) for first in range(0, len(rows) or 1, size))

    @abstractmethod
    def contains(self, states: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def rows(self, states: np.ndarray) -> np.ndarray:
        """The basis must contain those states."""

    def holding(self, state: int) -> Basis:
        """The sector of this kind in which that state lies."""
        return self

    @abstractmethod
    def schmidt_blocks(self, sites: int) -> dict[int, tuple[int, int]]:
        """For each block's label: its numbers of states outside those sites, and on them."""

    @abstractmethod
    def schmidt_labels(self, states: np.ndarray, sites: int) -> np.ndarray: ...


@dataclass(frozen=True)
class SzBasis(Basis):
    """Its tables are built only when needed."""

    up_spins: int

    @property
    def sz(self) -> float:
        return self.up_spins - self.L / 2

    @property
    def labels(self) -> dict[str, Any]:
        return {"sz": self.sz}

    @property
    def dimension(self) -> int:
        return math.comb(self.L, self.up_spins)

    @property
    def segments(self) -> Segments:
        return _segments(self.L, self.up_spins)

    @property
    def segment_count(self) -> int:
        low_bits = low_bits_for(self.L)
        lows = range(min(low_bits, self.up_spins) + 1)
        return sum(math.comb(self.L - low_bits, self.up_spins - low) for low in lows)

    def row_counts(self, ranks: int) -> np.ndarray:
        """Of whole segments."""
        return np.diff(self.segments.starts[self.segments.split(ranks)])

    def states(self, rows: range) -> np.ndarray:
        segments = self.segments
        first = int(segments.starts.searchsorted(rows.start, side="right")) - 1
        covering = np.arange(first, segments.starts.searchsorted(rows.stop))
        skipped = rows.start - segments.starts[first]
        segment, position = (each[skipped:][: len(rows)] for each in segments.rows_of(covering))
        low = segments.low_words[segments.first_low_word[segment] + position]
        return segments.high_words[segment] << segments.low_bits | low

    def rows(self, states: np.ndarray) -> np.ndarray:
        segments = self.segments
        segment = np.searchsorted(segments.high_words, states >> segments.low_bits)
        return segments.starts[segment] + segments.low_rank[states & (len(segments.low_rank) - 1)]

    def holding(self, state: int) -> Basis:
        return SzBasis(self.L, state.bit_count())

    def contains(self, states: np.ndarray) -> np.ndarray:
        return popcount(states) == self.up_spins

    def schmidt_blocks(self, sites: int) -> dict[int, tuple[int, int]]:
        inside, outside, ups = sites.bit_count(), self.L - sites.bit_count(), self.up_spins
        counts = range(max(0, ups - outside), min(inside, ups) + 1)
        return {own: (math.comb(outside, ups - own), math.comb(inside, own)) for own in counts}

    def schmidt_labels(self, states: np.ndarray, sites: int) -> np.ndarray:
        return popcount(states & sites)


@dataclass(frozen=True)
class FreeBasis(Basis):
    """All states; or those of one parity, in which site 1 follows from the others."""

    parity: str | None = None

    @property
    def _fixed(self) -> int:
        return int(self.parity is not None)

    @property
    def labels(self) -> dict[str, Any]:
        return {"parity": self.parity} if self.parity else {}

    @property
    def dimension(self) -> int:
        return 1 << self.L - self._fixed

    def states(self, rows: range) -> np.ndarray:
        words = np.arange(rows.start, rows.stop)
        return 2 * words + (popcount(words) + (self.parity == "odd")) % 2 if self.parity else words

    def rows(self, states: np.ndarray) -> np.ndarray:
        return states >> self._fixed

    def holding(self, state: int) -> Basis:
        return FreeBasis(self.L, self.parity and PARITIES[state.bit_count() % 2])

    def contains(self, states: np.ndarray) -> np.ndarray:
        return popcount(states) & self._fixed == (self.parity == "odd")

    def schmidt_blocks(self, sites: int) -> dict[int, tuple[int, int]]:
        inside = sites.bit_count()
        shape = 1 << self.L - inside - self._fixed, 1 << inside - self._fixed
        return dict.fromkeys(range(1 + self._fixed), shape)

    def schmidt_labels(self, states: np.ndarray, sites: int) -> np.ndarray:
        return popcount(states & sites) & self._fixed


class Conserved(IntEnum):
    """Each implies those before it."""

    NOTHING = 0
    PARITY = 1
    SZ = 2


def _check_length(L: int) -> None:
    if not 2 <= L <= MAX_SITES:
        raise InputError(f"L = {L} is out of range: a chain has 2 to {MAX_SITES} sites.")


def sz_sector(L: int, sz: float | None) -> SzBasis:
    """`None` is the sector nearest Sz = 0."""
    _check_length(L)
    if sz is None:
        return SzBasis(L, (L + 1) // 2)
    if np.ndim(sz) or np.asarray(sz).dtype.kind not in "biufO":
        raise InputError(f"sz is {sz!r}, but it must be one real number.")
    if not abs(sz) <= L / 2 or (L / 2 + sz) % 1:
        kind = "a half-integer" if L % 2 else "an integer"
        raise InputError(
            f"L = {L} has no sector Sz = {sz!s:.20}: set -mbl_sz to {kind} "
            f"from {-L / 2:g} to {L / 2:g}."
        )
    return SzBasis(L, int(L / 2 + sz))


def sector_of(
    L: int, conserved: Conserved, sz: float | None = None, parity: str | None = None
) -> Basis:
    _check_length(L)
    for name, value, needed in (("sz", sz, Conserved.SZ), ("parity", parity, Conserved.PARITY)):
        if value is not None and conserved != needed:
            kept = ("neither Sz nor the parity", "only the parity", "Sz")[conserved]
            raise InputError(
                f"The terms conserve {kept}, so {name} = {value} is no sector. Drop it."
            )
    if parity not in (None, *PARITIES):
        raise InputError(f"The parity is {parity!r}: use 'even' or 'odd'.")
    if conserved == Conserved.SZ:
        return sz_sector(L, sz)
    return FreeBasis(L, parity or "even" if conserved else None)

"""The Sz basis: integers in ascending order, where bit j − 1 is set if site j is up.

A state splits into a high and a low word. All states with the same high word are adjacent, and
form a *segment*: the unit of work for kernels, ranks and GPU blocks.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from slepc_mbl.model.chain import Chain, count_up_spins

_MAX_LOW_BITS = 10  # a segment of four vectors then takes 8 kB, and stays in the L1 cache
_BYTE_POPCOUNT = np.array([byte.bit_count() for byte in range(256)], dtype=np.uint8)


def popcount(words: np.ndarray) -> np.ndarray:
    octets = np.ascontiguousarray(words, dtype=np.int64).view(np.uint8).reshape(-1, 8)
    return _BYTE_POPCOUNT[octets].sum(axis=1, dtype=np.int64)


def spins(words: np.ndarray, sites: int) -> np.ndarray:
    """Sz of each site in each word, with shape (words, sites)."""
    return ((words[:, None] >> np.arange(sites)) & 1) - 0.5


def low_bits_for(L: int) -> int:
    return max(1, min(_MAX_LOW_BITS, L - 3))


def count_segments(L: int, up_spins: int) -> int:
    low_bits = low_bits_for(L)
    return sum(
        math.comb(L - low_bits, up_spins - low) for low in range(min(low_bits, up_spins) + 1)
    )


def _words_with_popcount(bits: int, fewest: int, most: int) -> np.ndarray:
    """Ascending words, grown from the top bit so that hopeless prefixes are never stored."""
    words = ones = np.zeros(1, dtype=np.int64)
    for remaining in reversed(range(bits)):
        words = (2 * words[:, None] + (0, 1)).ravel()
        ones = (ones[:, None] + (0, 1)).ravel()
        viable = (ones <= most) & (ones + remaining >= fewest)
        words, ones = words[viable], ones[viable]
    return words


class Basis:
    """The segments of one sector, and the tables of low words that they share."""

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

    def states(self, segments: range) -> np.ndarray:
        segment, position = self.rows_of(np.arange(segments.start, segments.stop))
        low = self.low_words[self.first_low_word[segment] + position]
        return self.high_words[segment] << self.low_bits | low

    def rows(self, states: np.ndarray) -> np.ndarray:
        segment = np.searchsorted(self.high_words, states >> self.low_bits)
        return self.starts[segment] + self.low_rank[states & (len(self.low_rank) - 1)]


@lru_cache(maxsize=2)
def sector_basis(L: int, up_spins: int) -> Basis:
    return Basis(L, up_spins)


def basis_of(chain: Chain) -> Basis:
    return sector_basis(chain.L, count_up_spins(chain.L, chain.sz))

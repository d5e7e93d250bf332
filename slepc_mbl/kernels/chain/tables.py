"""The small tables from which every kernel applies H to a range of segments.

A bond among high bits adds a whole other segment. The bond across the high/low split, and the
ring's closing bond, each add part of one. Bonds among low bits stay within the segment.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slepc_mbl.model.basis import Segments, spins
from slepc_mbl.model.chain import Chain

# Columns of `Tables.segments`. SPLIT, CLOSING and those from HIGH on are *sources*: the first row
# of another segment, counted from our first row. Sources past our last row lie in the halo.
START, LENGTH, FIRST_WORD, END_SPINS, HIGH_COUNT, SPLIT, CLOSING, HIGH = range(8)


class Tables(NamedTuple):
    segments: np.ndarray
    segment_diagonal: np.ndarray
    low_words: np.ndarray
    low_rank: np.ndarray
    low_diagonal: np.ndarray  # [END_SPINS, position in low_words]
    low_bits: int
    periodic: bool


class Links:
    """The field-independent part of the tables, for the segments that one rank owns."""

    def __init__(self, sector: Segments, owned: range, periodic: bool) -> None:
        self.sector, self.periodic = sector, periodic
        self.owned = np.arange(owned.start, owned.stop)
        self.first_row = int(sector.starts[owned.start])
        self.rows = int(sector.starts[owned.stop]) - self.first_row
        self._words = words = sector.high_words[self.owned]
        self._top = top = sector.high_bits - 1
        self.end_spins = (words & 1) | (words >> top) << 1

        most_bonds = min(top, 2 * sector.up_spins, 2 * (sector.L - sector.up_spins))
        self.partners = np.full((len(words), 2 + most_bonds), -1)
        self.partners[:, 0] = self._find(words ^ 1)
        if periodic:
            self.partners[:, 1] = self._find(words ^ (1 << top))
        self.high_count = np.zeros(len(words), dtype=np.int64)
        for bond in range(top):
            active = np.flatnonzero((words >> bond ^ words >> (bond + 1)) & 1)
            column = 2 + self.high_count[active]
            self.partners[active, column] = self._find(words[active] ^ (3 << bond))
            self.high_count[active] += 1

        self._remote = (self.partners >= 0) & (
            (self.partners < owned.start) | (self.partners >= owned.stop)
        )
        self.halo_segments = np.unique(self.partners[self._remote])
        self.halo_rows = int(sector.lengths[self.halo_segments].sum())

    def _find(self, words: np.ndarray) -> np.ndarray:
        known = self.sector.high_words
        index = np.minimum(np.searchsorted(known, words), len(known) - 1)
        return np.where(known[index] == words, index, -1)

    def halo_map(self) -> tuple[np.ndarray, np.ndarray]:
        """The global rows that we read from other ranks, and their places in the halo."""
        sector = self.sector
        segment, position = sector.rows_of(self.halo_segments)
        high = sector.high_words[segment]
        low = sector.low_words[sector.first_low_word[segment] + position]
        needed = np.isin(segment, self.partners[:, HIGH - SPLIT :])
        across_split = (high ^ low >> (sector.low_bits - 1)) & 1 == 1
        needed |= across_split & np.isin(segment, self.partners[:, 0])
        needed |= ((high >> self._top ^ low) & 1 == 1) & np.isin(segment, self.partners[:, 1])
        return (sector.starts[segment] + position)[needed], np.flatnonzero(needed)

    def tables(self, chain: Chain, shared_memory: bool = False) -> Tables:
        """With `shared_memory`, the halo is the whole vector, where other ranks keep it."""
        sector = self.sector
        sources = sector.starts[self.partners] - self.first_row
        remote = self.partners[self._remote]
        if shared_memory:
            places = sector.starts[remote]
        else:
            lengths = sector.lengths[self.halo_segments]
            places = (np.cumsum(lengths) - lengths)[np.searchsorted(self.halo_segments, remote)]
        sources[self._remote] = self.rows + places
        sources[self.partners < 0] = 0
        segments = np.column_stack(
            (
                sector.starts[self.owned] - self.first_row,
                sector.lengths[self.owned],
                sector.first_low_word[self.owned],
                self.end_spins,
                self.high_count,
                sources,
            )
        )

        low = spins(sector.low_words, sector.low_bits)
        ends = spins(np.arange(4), 2)
        coupling = np.outer(ends[:, 0], low[:, -1]) + self.periodic * np.outer(
            ends[:, 1], low[:, 0]
        )
        low_diagonal = _open_chain_energy(
            sector.low_words, chain.fields[: sector.low_bits], chain.delta
        )
        return Tables(
            np.ascontiguousarray(segments),
            _open_chain_energy(self._words, chain.fields[sector.low_bits :], chain.delta),
            sector.low_words,
            sector.low_rank,
            low_diagonal + chain.delta * coupling,
            sector.low_bits,
            self.periodic,
        )


def _open_chain_energy(words: np.ndarray, fields: np.ndarray, delta: float) -> np.ndarray:
    sz = spins(words, len(fields))
    return delta * (sz[:, 1:] * sz[:, :-1]).sum(axis=1) - (sz * fields).sum(axis=1)


def diagonal(tables: Tables) -> np.ndarray:
    segments = tables.segments
    lengths = segments[:, LENGTH]
    offsets = segments[:, END_SPINS] * len(tables.low_words) + segments[:, FIRST_WORD]
    index = np.repeat(offsets - segments[:, START], lengths) + np.arange(lengths.sum())
    return tables.low_diagonal.ravel()[index] + np.repeat(tables.segment_diagonal, lengths)

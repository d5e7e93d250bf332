"""Where the leapfrog keeps each row of a chain whose bonds form a bipartite graph.

Every flip changes the parity of the up spins on every other site, and so leads from one *half* of
the rows to the other. The rows that a segment has in one half form a *strip*: their real parts,
then their imaginary parts, each padded to whole registers. A state is one flat array, with the
strips of half 0, those of half 1, and then the extra state of half 0.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from slepc_mbl.kernels.chain.tables import Links, Tables
from slepc_mbl.model.basis import popcount

EVERY_OTHER_SITE = 0x5555_5555_5555_5555

# Columns of `Halves.strips`. OWN and those after it are the starts of strips, in registers.
KIND, END_SPINS, REGISTERS, DIAGONAL, HIGH_COUNT, OWN, INNER, SPLIT, CLOSING, HIGH = range(10)


def kind_of(ups: int, parity: int) -> int:
    """Strips of one kind have the same low words, and so share their code."""
    return 2 * ups + parity


@cache
def words_by_kind(low_bits: int) -> list[list[int]]:
    kinds: list[list[int]] = [[] for _ in range(2 * low_bits + 2)]
    for word in range(1 << low_bits):
        kinds[kind_of(word.bit_count(), (word & EVERY_OTHER_SITE).bit_count() % 2)].append(word)
    return kinds


class Halves:
    """The field-independent tables for one rank's segments. Places count in the whole state."""

    def __init__(self, links: Links, width: int) -> None:
        self._links, self.width = links, width
        sector, words = links.sector, words_by_kind(links.sector.low_bits)
        registers = np.array([-(-len(kind) // width) for kind in words])
        high_parity = popcount(sector.high_words << sector.low_bits & EVERY_OTHER_SITE) % 2
        kinds = 2 * (sector.up_spins - popcount(sector.high_words)) + (high_parity ^ [[0], [1]])
        self._registers = registers[kinds]
        ends = np.cumsum(2 * self._registers).reshape(2, -1)
        self._starts = ends - 2 * self._registers
        self.half_entries, self.entries = (width * int(end) for end in ends[:, -1])

        first_register = np.cumsum(registers) - registers
        self._padded_words = width * int(registers.sum())
        self._slots = np.empty(1 << sector.low_bits, dtype=np.int64)  # of a word in its strip
        self._diagonal_places = np.empty_like(self._slots)
        for kind, first in zip(words, first_register, strict=True):
            self._slots[kind] = np.arange(len(kind))
            self._diagonal_places[kind] = width * first + np.arange(len(kind))

        owned, halves = links.owned, []
        for half in (0, 1):
            kind = kinds[half, owned]
            diagonal = links.end_spins * registers.sum() + first_register[kind]
            columns = (kind, links.end_spins, registers[kind], diagonal, links.high_count)
            own, inner = self._starts[half, owned], self._starts[1 - half, owned]
            sources = self._starts[1 - half, links.partners]  # a missing partner is never read
            halves.append(np.column_stack((*columns, own, inner, sources)))
        self.strips = np.ascontiguousarray(halves, dtype=np.int32)

    def spans(self, half: int, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first entries of these segments' strips, and their lengths."""
        return (
            self.width * self._starts[half, segments],
            2 * self.width * self._registers[half, segments],
        )

    def owned_entries(self, half: int) -> slice:
        starts, lengths = self.spans(half, self._links.owned)
        first = int(starts[0]) if len(starts) else 0
        return slice(first, first + int(lengths.sum()))

    def reads(self, half: int) -> tuple[np.ndarray, np.ndarray]:
        """The registers that we read from other ranks: counted in the half, and in the state."""
        starts, lengths = (
            each // self.width for each in self.spans(half, self._links.halo_segments)
        )
        places = np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(
            lengths.sum()
        )
        return places - half * self.half_entries // self.width, places

    def places(self) -> np.ndarray:
        """Of the real and the imaginary part of each of this rank's rows."""
        sector = self._links.sector
        segment, position = sector.rows_of(self._links.owned)
        low = sector.low_words[sector.first_low_word[segment] + position]
        half = (
            popcount((sector.high_words[segment] << sector.low_bits | low) & EVERY_OTHER_SITE) % 2
        )
        real = self.width * self._starts[half, segment] + self._slots[low]
        return np.array([real, real + self.width * self._registers[half, segment]])

    def low_diagonal(self, tables: Tables, dtype: np.dtype) -> np.ndarray:
        padded = np.zeros((4, self._padded_words), dtype)
        padded[:, self._diagonal_places[tables.low_words]] = tables.low_diagonal
        return padded.ravel()

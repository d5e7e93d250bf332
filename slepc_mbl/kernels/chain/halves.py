"""Where the leapfrog keeps each row of a chain.

On an open chain or an even ring, every flip changes the parity of the up spins on every other
site, and so leads from one *half* of the rows to the other. An odd ring has every row in both.

The rows that a segment has in one half form a *line*: their real parts, then their imaginary parts,
each padded to whole registers. Its low words are sorted by their two end spins, so that a bond
which leaves the low sites adds whole ranges. A state is one flat array, with the lines of half 0,
those of half 1, their extra states, and then any relaxed lines of half 0.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from slepc_mbl.kernels.chain.tables import Links, Tables
from slepc_mbl.model.basis import popcount

_EVERY_OTHER_SITE = 0x5555_5555_5555_5555
PADDING = -1

# Columns of a table of lines. From OWN on: the starts of lines, in pairs of registers.
END_SPINS, HIGH_COUNT, OWN, SPLIT, CLOSING, HIGH = range(6)
# Columns of a table of panels. From INNER on: the same segments' lines in the other half, and then
# their SPLIT lines.
KIND, FIRST_LINE, LINE_COUNT, PAIRS, FIRST_PAIR, INNER = range(6)


def parity(words: np.ndarray, bipartite: bool) -> np.ndarray:
    return popcount(words & _EVERY_OTHER_SITE) % 2 * bipartite


class Shape(NamedTuple):
    """All that a kernel's code depends on."""

    low_bits: int
    bipartite: bool
    itemsize: int
    width: int  # of a register, in numbers

    @property
    def height(self) -> int:
        """The lines in a panel: their real and imaginary parts fill a register."""
        return self.width // 2

    def kind(self, words: np.ndarray) -> np.ndarray:
        """Lines of one kind have the same low words, and so share their code."""
        return 2 * popcount(words) + parity(words, self.bipartite)


class Slots(NamedTuple):
    words: list[np.ndarray]  # of a line of each kind, with its padding
    of_word: np.ndarray  # each low word's place among those


@cache
def slots_of(shape: Shape) -> Slots:
    words, slots, kinds = np.arange(1 << shape.low_bits), np.empty(1 << shape.low_bits, int), []
    by_ends = np.lexsort((words & 1, words >> (shape.low_bits - 1)))
    for kind in range(2 * shape.low_bits + 2):
        line = by_ends[shape.kind(by_ends) == kind]
        slots[line] = np.arange(len(line))
        kinds.append(np.pad(line, (0, -len(line) % shape.width), constant_values=PADDING))
    return Slots(kinds, slots)


class Halves:
    """The field-independent tables for one rank's segments. Places count in the whole state."""

    def __init__(self, links: Links, shape: Shape, ranks: int = 1) -> None:
        self._links, self.shape, self.pair = links, shape, 2 * shape.width
        sector, words = links.sector, slots_of(shape).words
        pairs = np.array([len(line) // shape.width for line in words])
        first_pairs = np.cumsum(pairs) - pairs
        self._high_parity = parity(sector.high_words << sector.low_bits, shape.bipartite)
        ups = sector.up_spins - popcount(sector.high_words)
        kinds = 2 * ups + (self._high_parity ^ [[0], [int(shape.bipartite)]])
        self._pairs = pairs[kinds]

        # Each rank's lines are adjacent, in the order in which it steps them.
        owners = np.repeat(np.arange(ranks), np.diff(sector.split(ranks)))
        order = np.lexsort((kinds[0], owners))
        self._starts = np.empty_like(self._pairs)
        ends = np.cumsum(self._pairs[:, order]).reshape(2, -1)
        self._starts[:, order] = ends - self._pairs[:, order]
        self.half_entries, self.entries = (self.pair * int(end) for end in ends[:, -1])

        self.order = order[links.owned] - links.owned[:1]  # of our segments
        segments = links.owned[self.order]
        runs = np.split(np.arange(len(segments)), np.flatnonzero(np.diff(kinds[0, segments])) + 1)
        spans = [
            run[at:][: shape.height] for run in runs for at in range(0, len(run), shape.height)
        ]
        members = np.array([np.resize(span, shape.height) for span in spans], int)
        members = members.reshape(-1, shape.height)
        lines, panels = [], []
        for half in (0, 1):
            own, other = self._starts[half], self._starts[1 - half]
            columns = (links.end_spins, links.high_count, own[links.owned], other[links.partners])
            lines.append(np.column_stack(columns)[self.order])  # a missing partner is never read
            kind, counts = kinds[half, segments[members[:, 0]]], list(map(len, spans))
            sizes = pairs[kind], first_pairs[kind]
            sources = other[segments[members]], lines[half][members, SPLIT]
            panels.append(np.column_stack((kind, members[:, 0], counts, *sizes, *sources)))
        self.lines, self.panels = (np.array(each, np.int32, order="C") for each in (lines, panels))

    def owned_entries(self, half: int) -> slice:
        starts, pairs = (each[half, self._links.owned] for each in (self._starts, self._pairs))
        first = self.pair * int(starts.min()) if len(starts) else 0
        return slice(first, first + self.pair * int(pairs.sum()))

    def reads(self, half: int) -> tuple[np.ndarray, np.ndarray]:
        """The pairs that we read from other ranks: counted in the half, and in the state."""
        remote = self._links.halo_segments
        starts, pairs = self._starts[half, remote], self._pairs[half, remote]
        places = np.repeat(starts - np.cumsum(pairs) + pairs, pairs) + np.arange(pairs.sum())
        return places - half * self.half_entries // self.pair, places

    def places(self) -> np.ndarray:
        """Of the real and the imaginary part of each of this rank's rows, for each copy of it."""
        sector, shape = self._links.sector, self.shape
        segment, position = sector.rows_of(self._links.owned)
        low = sector.low_words[sector.first_low_word[segment] + position]
        low_parity = parity(np.arange(1 << shape.low_bits), shape.bipartite)
        half = self._high_parity[segment] ^ low_parity[low]
        places = []
        for copy in (half,) if shape.bipartite else (half, half + 1):
            real = self.pair * self._starts[copy, segment] + slots_of(shape).of_word[low]
            places += [real, real + shape.width * self._pairs[copy, segment]]
        return np.array(places)

    def low_diagonal(self, tables: Tables) -> np.ndarray:
        """For each value of END_SPINS, at the slots of all kinds. Padding gets any value."""
        words = np.concatenate(slots_of(self.shape).words)
        return tables.low_diagonal[:, np.argsort(tables.low_words)[words]]

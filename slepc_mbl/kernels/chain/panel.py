"""Explicit SIMD for the leapfrog's update of a *panel*: a few lines of one kind.

Seen as a matrix, a state has a line for each high word and a column for each low word. A high bond
adds a whole line to another, and a low bond a whole column. So the panel is transposed into the L1
cache, its columns are summed, and the sums are transposed back. The code is the same for any width
of register and either precision.

An update adds up to seven high bonds itself, so that their loads overlap its arithmetic. Meanwhile
it fetches the lines that come next, which pays once a state outgrows the cache.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import reduce
from itertools import combinations, compress
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numba.core import cgutils

from slepc_mbl.kernels.arrays import CACHE_LINE
from slepc_mbl.kernels.chain import halves
from slepc_mbl.kernels.chain.halves import PADDING, Shape, slots_of
from slepc_mbl.kernels.simd import (
    INT,
    PairAt,
    Register,
    Registers,
    both_cases,
    each_case,
    gathered,
    integer_at,
    moved,
    opaque,
    prefetch,
    transposed,
    twin_offsets,
)
from slepc_mbl.kernels.updates import Coefficients, update_in_place

_LATE_BONDS = 7  # high bonds that the update adds itself; each needs a register for its address
_OPEN = 4  # on an open chain, it stands in for the closing bond's bit of END_SPINS
_AHEAD = 2048  # bytes, by which a prefetch leads the update


class Arguments(NamedTuple):
    """IR values. All but the last five are addresses."""

    panel: Any  # its row of the table
    lines: Any
    state: Any
    own: Any  # the state again, unless the half's relaxed lines are kept apart from it
    extra: Any  # where the extra state would be if half 0 began the state
    low_diagonal: Any  # each column's part of the doubled detuning
    offsets: Any  # and each line's
    coefficients: Any
    scratch: Any
    line_bytes: Any  # of a row of the table
    diagonal_bytes: Any  # for one value of END_SPINS
    periodic: Any
    with_extra: Any
    kept_apart: Any


def _longest_line(shape: Shape) -> int:
    return max(map(len, slots_of(shape).words))


def scratch_size(shape: Shape) -> int:
    """For the transposed panel, and then the flips of each line."""
    return 2 * shape.height * 2 * _longest_line(shape)


def _sums(terms: list[Register], choices: list[set[int]], zero: Register) -> list[Register]:
    """Of each choice of the terms. Two that several choices have in common are added only once."""
    while couples := Counter(two for each in choices for two in combinations(sorted(each), 2)):
        (first, second), count = couples.most_common(1)[0]
        if count == 1:
            break
        both, terms = {first, second}, [*terms, terms[first] + terms[second]]
        choices = [each - both | {len(terms) - 1} if both <= each else each for each in choices]
    return [reduce(add, (terms[k] for k in sorted(each)[::-1]), zero) for each in choices]


class _Line(NamedTuple):
    """IR values, for one line of the panel."""

    member: Any  # its place in the panel
    number: Any  # and in the table
    row: Any  # of that table
    flips: Any


class PanelEmitter:
    def __init__(self, builder: Any, args: Arguments, shape: Shape, large: bool) -> None:
        self._large = large  # the state may then lie beyond the caches
        self._builder, self._args, self._shape, self._slots = builder, args, shape, slots_of(shape)
        self._registers = Registers(builder, np.dtype(f"f{shape.itemsize}"), shape.width)
        self._register_bytes = shape.width * shape.itemsize
        self._line_entries = 2 * _longest_line(shape)
        panel_bytes = shape.height * self._line_entries * shape.itemsize
        self._flips = moved(builder, args.scratch, 1, panel_bytes)

    def _column(self, row: Any, column: Any) -> Any:
        return integer_at(self._builder, row, column, 4)

    def _moved(self, address: Any, registers: Any) -> Any:
        return moved(self._builder, address, registers, self._register_bytes)

    def _line_of(self, row: Any, column: Any, state: Any = None) -> Any:
        first, pairs = state or self._args.state, self._column(row, column)
        return opaque(self._builder, moved(self._builder, first, pairs, 2 * self._register_bytes))

    def _each_line(self) -> Iterator[_Line]:
        builder, args = self._builder, self._args
        first = self._column(args.panel, halves.FIRST_LINE)
        with cgutils.for_range(builder, self._column(args.panel, halves.LINE_COUNT)) as loop:
            number = builder.add(first, loop.index)
            row = builder.add(args.lines, builder.mul(number, args.line_bytes))
            size = self._line_entries * self._shape.itemsize
            flips = opaque(builder, moved(builder, self._flips, loop.index, size))
            yield _Line(loop.index, number, row, flips)

    def emit(self) -> None:
        builder, args = self._builder, self._args
        kinds = range(len(self._slots.words))
        for kind in each_case(builder, self._column(args.panel, halves.KIND), kinds):
            self._transpose_sources(kind)
            self._sum_columns(kind)
            for line in self._each_line():
                self._add_exchanges(kind, line)
        for with_extra in both_cases(builder, args.with_extra):
            for kept_apart in both_cases(builder, args.kept_apart):
                self._update(with_extra, kept_apart)

    def _transpose_sources(self, kind: int) -> None:
        builder, shape, panel = self._builder, self._shape, self._args.panel
        length = len(self._slots.words[kind ^ shape.bipartite])
        lines = [self._line_of(panel, halves.INNER + member) for member in range(shape.height)]
        with cgutils.for_range(builder, INT(length // shape.width)) as loop:
            starts = (self._moved(line, loop.index) for line in lines)
            rows = [self._registers.load(start, part) for start in starts for part in (0, length)]
            block = self._moved(self._args.scratch, builder.mul(loop.index, INT(shape.width)))
            for number, column in enumerate(transposed(rows)):
                column.store(block, number * shape.width)

    def _sum_columns(self, kind: int) -> None:
        """The bonds among the low sites."""
        registers, width = self._registers, self._shape.width
        turned, flips = (opaque(self._builder, each) for each in (self._args.scratch, self._flips))

        def partners(word: int) -> list[int]:
            bonds = (bond for bond in range(self._shape.low_bits - 1) if word != PADDING)
            flipped = [word ^ 3 << bond for bond in bonds if (word >> bond ^ word >> bond + 1) & 1]
            return self._slots.of_word[flipped].tolist()

        def sums(block: list[int]) -> list[Register]:
            wanted = list(map(partners, block))
            read = sorted(set().union(*wanted))
            columns = [registers.load(turned, width * slot) for slot in read]
            choices = [set(map(read.index, slots)) for slots in wanted]
            return _sums(columns, choices, registers.constant([0.0] * width))

        # These sums need only the L1 cache, so the lines across the split can arrive meanwhile.
        height, words = self._shape.height, self._slots.words[kind].tolist()
        ahead = [self._line_of(self._args.panel, halves.INNER + height + k) for k in range(height)]
        for first in range(0, len(words), width):
            for line in ahead:
                self._prefetch_pair(line, 2 * first * self._shape.itemsize)
            parts = transposed(sums(words[first : first + width]))
            for number, part in enumerate(parts):
                member, imaginary = divmod(number, 2)
                part.store(flips, member * self._line_entries + imaginary * len(words) + first)

    def _add_exchanges(self, kind: int, line: _Line) -> None:
        """The two bonds between a low site and an end of the high sites."""
        builder, registers, top = self._builder, self._registers, self._shape.low_bits - 1
        split, closing = (self._line_of(line.row, at) for at in (halves.SPLIT, halves.CLOSING))
        ends = self._column(line.row, halves.END_SPINS)
        when_open = builder.or_(builder.and_(ends, INT(1)), INT(_OPEN))
        ends = builder.select(self._args.periodic, ends, when_open)
        for case in each_case(builder, ends, range(_OPEN + 2)):
            bonds = [(split, top, case & 1)] + [(closing, 0, case >> 1)] * (case < _OPEN)
            for start in range(0, 2 * len(self._slots.words[kind]), self._shape.width):
                if terms := [term for bond in bonds for term in self._exchange(kind, start, *bond)]:
                    reduce(add, terms, registers.load(line.flips, start)).store(line.flips, start)

    def _exchange(
        self, kind: int, start: int, source: Any, site: int, high_spin: int
    ) -> Iterator[Register]:
        """Its terms for the register at `start`."""
        slots = self._slots
        part, first = divmod(start, len(slots.words[kind]))
        words = slots.words[kind][first:][: self._shape.width]
        lanes = np.flatnonzero((words != PADDING) & (words >> site & 1 != high_spin))
        if len(partners := words[lanes] ^ 1 << site):
            length = len(slots.words[self._shape.kind(partners)[0]])
            places = slots.of_word[partners] + part * length
            entries = dict(zip(lanes.tolist(), places.tolist(), strict=True))
            yield from gathered(self._registers, source, 2 * length, entries)

    def _high_sources(self, line: _Line, size: Any) -> Iterator[list[Any]]:
        """A branch for each count of them. Any beyond the last go into the flips first."""
        builder, registers = self._builder, self._registers
        bonds = self._column(line.row, halves.HIGH_COUNT)
        with cgutils.for_range(builder, bonds, start=INT(_LATE_BONDS)) as loop:
            source = self._line_of(line.row, builder.add(loop.index, INT(halves.HIGH)))
            for offsets in twin_offsets(builder, size, self._register_bytes):
                for offset in offsets:
                    total, term = (builder.add(start, offset) for start in (line.flips, source))
                    (registers.load(total) + registers.load(term)).store(total)
        for count in each_case(builder, bonds, range(_LATE_BONDS + 1)):
            yield [self._line_of(line.row, halves.HIGH + bond) for bond in range(count)]

    def _update(self, with_extra: bool, kept_apart: bool) -> None:
        builder, args, registers = self._builder, self._args, self._registers
        fields = range(len(Coefficients._fields))
        row = Coefficients(*(registers.broadcast(args.coefficients, field) for field in fields))
        size = self._moved(INT(0), self._column(args.panel, halves.PAIRS))
        diagonals = self._moved(args.low_diagonal, self._column(args.panel, halves.FIRST_PAIR))
        for line in self._each_line():
            place = moved(builder, args.offsets, line.number, registers.itemsize)
            line_part = registers.broadcast(place)
            by_ends = builder.mul(self._column(line.row, halves.END_SPINS), args.diagonal_bytes)
            diagonal = opaque(builder, builder.add(diagonals, by_ends))
            states = args.own, args.extra, args.state
            lines = [self._line_of(line.row, halves.OWN, state) for state in states]
            # Lines lie in the order of their use, so the next panel transposes those after ours.
            inner = self._line_of(args.panel, builder.add(line.member, INT(halves.INNER)))
            soon = [(opaque(builder, moved(builder, inner, size, 2 * self._shape.height)), 0)]
            if self._large:
                soon += [(each, _AHEAD) for each in compress(lines, (True, with_extra, kept_apart))]
            for sources in self._high_sources(line, size):
                for offsets in twin_offsets(builder, size, self._register_bytes):
                    for start, lead in soon:
                        self._prefetch_pair(moved(builder, start, offsets[0], 2), lead)
                    own, extra, read, *terms = (
                        PairAt(registers, *(builder.add(start, offset) for offset in offsets))
                        for start in (*lines, line.flips, *sources)
                    )
                    detuning = registers.load(builder.add(diagonal, offsets[0])) + line_part
                    places = own, extra if with_extra else None, read if kept_apart else None
                    real, imaginary = zip(*(term.load() for term in terms), strict=True)
                    pull = reduce(add, real), reduce(add, imaginary)
                    update_in_place(*places, pull, detuning, row)

    def _prefetch_pair(self, address: Any, lead: int) -> None:
        for offset in range(lead, lead + 2 * self._register_bytes, CACHE_LINE):
            prefetch(self._builder, address, offset)

"""Explicit SIMD for the leapfrog's update of a *panel*: a few lines of one kind.

Seen as a matrix, a state has a line for each high word and a column for each low word. A high bond
adds a whole line to another, and a low bond a whole column. So the panel is transposed into the L1
cache, its columns are summed, and the sums are transposed back. The code is the same for any width
of register and either precision.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import compress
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
    Total,
    add_entries,
    both_cases,
    integer_at,
    moved,
    opaque,
    prefetch,
    transposed,
)
from slepc_mbl.kernels.updates import Coefficients, update_in_place

_ACCUMULATORS = {32: 14, 64: 28}  # by the registers' size: nearly all that the CPU has
_LATE_BONDS = 2  # high bonds that the update adds itself, so that their loads overlap its work
_AHEAD = 2048  # bytes, by which a prefetch leads the update


class Arguments(NamedTuple):
    """IR values. All but the last five are addresses."""

    panel: Any  # its row of the table
    lines: Any
    state: Any
    own: Any  # the state again, unless the half's relaxed lines are kept apart from it
    extra: Any  # where the extra state would be if half 0 began the state
    low_diagonal: Any
    offsets: Any  # each line's part of the doubled detuning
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
    """For the transposed panel, the flips of each line, and then a line that must be zero."""
    return (2 * shape.height + 1) * 2 * _longest_line(shape)


class PanelEmitter:
    def __init__(self, builder: Any, args: Arguments, shape: Shape, large: bool) -> None:
        self._large = large  # the state may then lie beyond the caches
        self._builder, self._args, self._shape, self._slots = builder, args, shape, slots_of(shape)
        self._registers = Registers(builder, np.dtype(f"f{shape.itemsize}"), shape.width)
        self._register_bytes = shape.width * shape.itemsize
        self._line_entries = 2 * _longest_line(shape)
        panel_bytes = shape.height * self._line_entries * shape.itemsize
        self._flips, self._zeros = (moved(builder, args.scratch, k, panel_bytes) for k in (1, 2))

    def _column(self, row: Any, column: Any) -> Any:
        return integer_at(self._builder, row, column, 4)

    def _moved(self, address: Any, registers: Any) -> Any:
        return moved(self._builder, address, registers, self._register_bytes)

    def _parts(self, line: Any, pairs: Any) -> tuple[Any, Any]:
        """The addresses of its real and of its imaginary parts."""
        return line, self._moved(line, pairs)

    def _line_of(self, row: Any, column: Any, state: Any = None) -> Any:
        first, pairs = state or self._args.state, self._column(row, column)
        return opaque(self._builder, moved(self._builder, first, pairs, 2 * self._register_bytes))

    def _each_kind(self) -> Iterator[int]:
        """What is emitted for each goes into its branch of a switch."""
        builder = self._builder
        done = builder.append_basic_block()
        switch = builder.switch(self._column(self._args.panel, halves.KIND), done)
        for kind, words in enumerate(self._slots.words):
            if len(words):
                builder.position_at_end(builder.append_basic_block())
                switch.add_case(INT(kind), builder.block)
                yield kind
                builder.branch(done)
        builder.position_at_end(done)

    def emit(self) -> None:
        builder, args = self._builder, self._args
        self._transpose_sources()
        for kind in self._each_kind():
            self._sum_columns(kind)
        first = self._column(args.panel, halves.FIRST_LINE)
        with cgutils.for_range(builder, self._column(args.panel, halves.LINE_COUNT)) as loop:
            number = builder.add(first, loop.index)
            line = builder.add(args.lines, builder.mul(number, args.line_bytes))
            size = self._line_entries * self._shape.itemsize
            flips = opaque(builder, moved(builder, self._flips, loop.index, size))
            for kind in self._each_kind():
                self._sum_lines(kind, line, flips)
            self._update(line, number, flips, loop.index)

    def _transpose_sources(self) -> None:
        builder, shape, panel = self._builder, self._shape, self._args.panel
        count = self._column(panel, halves.INNER_PAIRS)
        lines = (self._line_of(panel, halves.INNER + member) for member in range(shape.height))
        parts = [part for line in lines for part in self._parts(line, count)]
        with cgutils.for_range(builder, count) as loop:
            rows = [self._registers.load(self._moved(part, loop.index)) for part in parts]
            block = self._moved(self._args.scratch, builder.mul(loop.index, INT(shape.width)))
            for number, column in enumerate(transposed(rows)):
                column.store(block, number * shape.width)

    def _sum_columns(self, kind: int) -> None:
        """The bonds among the low sites."""
        registers, width = self._registers, self._shape.width
        turned, flips = (opaque(self._builder, each) for each in (self._args.scratch, self._flips))

        def column(word: int) -> Register:
            bonds = (bond for bond in range(self._shape.low_bits - 1) if word != PADDING)
            partners = [word ^ 3 << bond for bond in bonds if (word >> bond ^ word >> bond + 1) & 1]
            terms = (
                registers.load(turned, width * int(at)) for at in self._slots.of_word[partners]
            )
            return reduce(add, terms) if partners else registers.constant([0.0] * width)

        # These sums need only the L1 cache, so the lines across the split can arrive meanwhile.
        height, words = self._shape.height, self._slots.words[kind].tolist()
        ahead = [self._line_of(self._args.panel, halves.INNER + height + k) for k in range(height)]
        for first in range(0, len(words), width):
            for line in ahead:
                self._prefetch_pair(line, first // width, level=2)
            parts = transposed(list(map(column, words[first : first + width])))
            for number, part in enumerate(parts):
                member, imaginary = divmod(number, 2)
                part.store(flips, member * self._line_entries + imaginary * len(words) + first)

    def _sum_lines(self, kind: int, line: Any, flips: Any) -> None:
        """The high bonds but for the late ones, and the two between high and low sites."""
        builder, registers, width = self._builder, self._registers, self._shape.width
        starts = range(0, 2 * len(self._slots.words[kind]), width)
        bonds = self._column(line, halves.HIGH_COUNT)
        for piece in np.array_split(starts, -(-len(starts) // _ACCUMULATORS[self._register_bytes])):
            sums = {start: Total(registers) for start in piece.tolist()}
            for start, total in sums.items():
                total.set(registers.load(flips, start))
            with cgutils.for_range(builder, bonds, start=INT(_LATE_BONDS)) as loop:
                source = self._line_of(line, builder.add(loop.index, INT(halves.HIGH)))
                for start, total in sums.items():
                    total.add(registers.load(source, start))
            self._add_exchange(kind, sums, line, halves.SPLIT, 1, self._shape.low_bits - 1)
            with builder.if_then(self._args.periodic):
                self._add_exchange(kind, sums, line, halves.CLOSING, 2, 0)
            for start, total in sums.items():
                total.get().store(flips, start)

    def _add_exchange(
        self, kind: int, sums: dict[int, Total], line: Any, column: int, end: int, site: int
    ) -> None:
        """The bond between a low site and one end of the high sites."""
        builder, slots = self._builder, self._slots
        words, source = slots.words[kind], self._line_of(line, column)
        end_spin = builder.and_(self._column(line, halves.END_SPINS), INT(end))
        for is_up in both_cases(builder, cgutils.is_true(builder, end_spin)):
            flipped = np.flatnonzero((words != PADDING) & (words >> site & 1 != is_up))
            partners = words[flipped] ^ 1 << site
            length = len(slots.words[self._shape.kind(partners)[0]]) if len(partners) else 0
            for part in (0, 1):
                sources = slots.of_word[partners] + part * length
                pairs = zip((flipped + part * len(words)).tolist(), sources.tolist(), strict=True)
                add_entries(sums, source, 2 * length, dict(pairs))

    def _late_sources(self, line: Any) -> Iterator[Any]:
        """Zeros stand in for a missing bond, which is quicker than a branch."""
        builder, bonds = self._builder, self._column(line, halves.HIGH_COUNT)
        for bond in range(_LATE_BONDS):
            exists = builder.icmp_signed("<", INT(bond), bonds)
            column = builder.select(exists, INT(halves.HIGH + bond), INT(halves.OWN))
            yield builder.select(exists, self._line_of(line, column), self._zeros)

    def _update(self, line: Any, number: Any, flips: Any, member: Any) -> None:
        builder, args, registers = self._builder, self._args, self._registers
        fields = range(len(Coefficients._fields))
        row = Coefficients(*(registers.broadcast(args.coefficients, field) for field in fields))
        offset = registers.broadcast(moved(builder, args.offsets, number, self._shape.itemsize))
        by_ends = builder.mul(self._column(line, halves.END_SPINS), args.diagonal_bytes)
        first_pair, pairs = (
            self._column(args.panel, at) for at in (halves.FIRST_PAIR, halves.PAIRS)
        )
        diagonal = self._moved(builder.add(args.low_diagonal, by_ends), first_pair)
        lines = [self._line_of(line, halves.OWN, at) for at in (args.own, args.extra, args.state)]
        starts = [self._parts(start, pairs) for start in (*lines, flips, *self._late_sources(line))]
        for with_extra in both_cases(builder, args.with_extra):
            for kept_apart in both_cases(builder, args.kept_apart):
                updated = compress(lines, (True, with_extra, kept_apart))
                ahead = self._needed_soon(updated if self._large else (), member, pairs)
                with cgutils.for_range(builder, pairs) as loop:
                    for start in ahead:
                        self._prefetch_pair(start, loop.index, level=1)
                    own, extra, read, *terms = (
                        PairAt(registers, *(self._moved(part, loop.index) for part in parts))
                        for parts in starts
                    )
                    detuning = registers.load(self._moved(diagonal, loop.index)) * row.scale
                    places = own, extra if with_extra else None, read if kept_apart else None
                    real, imaginary = zip(*(term.load() for term in terms), strict=True)
                    pull = reduce(add, real), reduce(add, imaginary)
                    update_in_place(*places, pull, detuning + offset, row)

    def _needed_soon(self, updated: Iterable[Any], member: Any, pairs: Any) -> list[Any]:
        """Lines lie in the order of their use, so the next panel transposes those after ours."""
        builder = self._builder
        inner = self._line_of(self._args.panel, builder.add(member, INT(halves.INNER)))
        next_inner = self._moved(inner, builder.mul(pairs, INT(2 * self._shape.height)))
        return [*(builder.add(line, INT(_AHEAD)) for line in updated), next_inner]

    def _prefetch_pair(self, line: Any, pair: Any, level: int) -> None:
        size = 2 * self._register_bytes
        for offset in range(0, size, CACHE_LINE):
            prefetch(self._builder, moved(self._builder, line, pair, size), offset, level)

"""Explicit SIMD for one *tile*: the rows of a segment that differ only in the lowest sites.

Bonds inside a tile are unrolled at compile time, into one branch for each number of up spins.
Every other bond adds a contiguous tile, so the loops move whole registers and read no row index.
The code is LLVM IR on 4-wide or 8-wide vectors, which LLVM fits to the host.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.simd import INT, Registers, Total, both_cases, integer_at, moved

TILE_BITS = 7
_ACCUMULATORS = {4: 12, 8: 24}  # by width: of the 16 registers of AVX2, or the 32 of AVX-512

_PATTERNS = [
    [word for word in range(1 << TILE_BITS) if word.bit_count() == ups]
    for ups in range(TILE_BITS + 1)
]


class _Arguments(NamedTuple):
    """IR values. Addresses are integers; those of vectors point at a segment's first row."""

    word: Any  # the low word of the tile's first row
    position: Any  # of that row in its segment
    low_bits: Any
    ends: Any
    periodic: Any
    low_rank: Any
    high_sources: Any
    high_count: Any
    split: Any
    closing: Any
    diagonal: Any
    x: Any
    out: Any
    extra: Any
    offset: Any  # the segment's diagonal, less the shift
    scale: Any
    subtract: Any
    weight: Any


class _Piece:
    """Emits the code for as many registers of one tile as the CPU can hold."""

    def __init__(self, builder: Any, args: _Arguments, lanes: int, ups: int, starts: range) -> None:
        self.width = starts.step
        self.builder, self.args, self.lanes, self.ups = builder, args, lanes, ups
        size = len(_PATTERNS[ups]) * lanes
        self.sums = {start: Total(self._doubles(min(self.width, size - start))) for start in starts}

    def _doubles(self, width: int) -> Registers:
        return Registers(self.builder, np.dtype(float), width)

    def emit(self) -> None:
        own = self._row_address(self.args.x, self.args.position)
        self._start_with_diagonal(own)
        self._add_permuted(own, self.ups, [3 << bond for bond in range(TILE_BITS - 1)])
        self._add_whole_tiles()
        self._add_end_bonds()
        self._store()

    def _row_address(self, segment: Any, position: Any) -> Any:
        return moved(self.builder, segment, position, 8 * self.lanes)

    def _tile_address(self, segment: Any, word: Any) -> Any:
        return self._row_address(segment, integer_at(self.builder, self.args.low_rank, word))

    def _start_with_diagonal(self, own: Any) -> None:
        """The sums hold twice H·x, so that a flip adds with weight one."""
        args, lanes = self.args, self.lanes
        table = moved(self.builder, args.diagonal, args.position, 8)
        offset = self.builder.fadd(args.offset, args.offset)
        for start, total in self.sums.items():
            doubles = total.registers
            rows = self._doubles(doubles.width // lanes).load(table, start // lanes)
            low = rows.shuffled([entry // lanes for entry in range(doubles.width)])
            total.set((low * 2.0 + doubles.splat(offset)) * doubles.load(own, start))

    def _add_tile(self, address: Any) -> None:
        for start, total in self.sums.items():
            total.add(total.registers.load(address, start))

    def _add_permuted(self, address: Any, source_ups: int, masks: list[int]) -> None:
        """Add the rows of another tile whose patterns differ from ours by one of the masks."""
        sources = _PATTERNS[source_ups]
        source_size = len(sources) * self.lanes
        window = min(self.width, source_size)
        for start, total in self.sums.items():
            width = total.registers.width
            slots_by_distance = defaultdict(set)
            for slot in range(width):
                row = (start + slot) // self.lanes
                for partner in (_PATTERNS[self.ups][row] ^ mask for mask in masks):
                    if partner in sources:
                        slots_by_distance[(sources.index(partner) - row) * self.lanes].add(slot)
            for distance, slots in slots_by_distance.items():
                first = min(max(start + distance, 0), source_size - window)  # stay in the tile
                picks = [
                    start + distance + slot - first if slot in slots else window
                    for slot in range(width)
                ]
                total.add(self._doubles(window).load(address, first).shuffled(picks))

    def _add_whole_tiles(self) -> None:
        builder, args = self.builder, self.args
        with cgutils.for_range(builder, args.high_count) as loop:
            segment = integer_at(builder, args.high_sources, loop.index)
            self._add_tile(self._row_address(segment, args.position))

        top = builder.shl(INT(1), builder.sub(args.low_bits, INT(1)))
        walls = builder.xor(args.word, builder.lshr(args.word, INT(1)))
        middle = builder.and_(walls, builder.sub(top, INT(1 << TILE_BITS)))
        pending = cgutils.alloca_once_value(builder, middle)
        test, body, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        bonds = builder.load(pending)
        builder.cbranch(cgutils.is_true(builder, bonds), body, done)
        builder.position_at_end(body)
        bond = builder.and_(bonds, builder.neg(bonds))
        builder.store(builder.xor(bonds, bond), pending)
        flipped = builder.xor(args.word, builder.mul(bond, INT(3)))
        self._add_tile(self._tile_address(args.x, flipped))
        builder.branch(test)
        builder.position_at_end(done)

        with builder.if_then(builder.xor(self._has(args.word, top), self._has(args.ends, INT(1)))):
            self._add_tile(self._tile_address(args.split, builder.xor(args.word, top)))

    def _has(self, value: Any, bit: Any) -> Any:
        return cgutils.is_true(self.builder, self.builder.and_(value, bit))

    def _add_end_bonds(self) -> None:
        """The bonds from the tile's two end sites, which trade an up spin with the outside."""
        builder, args = self.builder, self.args
        above = builder.and_(args.word, INT(-1 << TILE_BITS))
        next_site = INT(1 << TILE_BITS)
        next_is_up = self._has(args.word, next_site)
        self._add_exchange(next_is_up, args.x, builder.xor(above, next_site), TILE_BITS - 1)
        with builder.if_then(args.periodic):
            self._add_exchange(self._has(args.ends, INT(2)), args.closing, above, 0)

    def _add_exchange(self, outside_is_up: Any, segment: Any, above: Any, site: int) -> None:
        for gains in both_cases(self.builder, outside_is_up):
            if 0 <= (ups := self.ups + (1 if gains else -1)) <= TILE_BITS:
                word = self.builder.or_(above, INT(_PATTERNS[ups][0]))
                self._add_permuted(self._tile_address(segment, word), ups, [1 << site])

    def _store(self) -> None:
        builder, args = self.builder, self.args
        half_scale = builder.fmul(args.scale, args.scale.type(0.5))
        out = self._row_address(args.out, args.position)
        for subtract in both_cases(builder, args.subtract):
            for start, total in self.sums.items():
                value = total.get() * total.registers.splat(half_scale)
                total.set(value - total.registers.load(out, start) if subtract else value)
        with builder.if_then(builder.fcmp_ordered("!=", args.weight, args.weight.type(0))):
            extra = self._row_address(args.extra, args.position)
            for start, total in self.sums.items():
                total.add(total.registers.splat(args.weight) * total.registers.load(extra, start))
        for start, total in self.sums.items():
            total.get().store(out, start)


def _emit_tile(builder: Any, args: _Arguments, lanes: int, width: int) -> Any:
    ups = builder.ctpop(builder.and_(args.word, INT((1 << TILE_BITS) - 1)))
    rows = cgutils.alloca_once_value(builder, INT(1))
    done = builder.append_basic_block()
    switch = builder.switch(ups, done)
    for count, patterns in enumerate(_PATTERNS):
        case = builder.append_basic_block()
        switch.add_case(INT(count), case)
        builder.position_at_end(case)
        starts = range(0, len(patterns) * lanes, width)
        pieces = -(-len(starts) // _ACCUMULATORS[width])
        step = -(-len(starts) // pieces)
        for first in range(0, len(starts), step):
            _Piece(builder, args, lanes, count, starts[first : first + step]).emit()
        builder.store(INT(len(patterns)), rows)
        builder.branch(done)
    builder.position_at_end(done)
    return builder.load(rows)


@intrinsic(prefer_literal=True)
def step_tile(_typing_context: Any, lanes: Any, width: Any, arguments: Any) -> Any:
    """Apply the step to one tile, given a tuple of `_Arguments`. Returns the tile's row count."""
    if not all(isinstance(each, types.IntegerLiteral) for each in (lanes, width)):
        return None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        args = _Arguments(*cgutils.unpack_tuple(builder, values[2]))
        return _emit_tile(builder, args, lanes.literal_value, width.literal_value)

    return types.int64(lanes, width, arguments), generate

"""Explicit SIMD for one *tile*: the rows of a segment that differ only in the lowest sites.

Bonds inside a tile are unrolled at compile time, into one branch for each number of up spins.
Every other bond adds a contiguous tile, so the loops move whole registers and read no row index.
The code is LLVM IR on 4-wide or 8-wide vectors, which LLVM fits to the host.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

TILE_BITS = 7
_ACCUMULATORS = {4: 12, 8: 24}  # by width: of the 16 registers of AVX2, or the 32 of AVX-512
_DOUBLE, _INT, _INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_FAST = ("contract", "nsz")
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
        self.widths = {start: min(self.width, size - start) for start in starts}
        self.sums = {
            start: cgutils.alloca_once(builder, ir.VectorType(_DOUBLE, width))
            for start, width in self.widths.items()
        }

    def emit(self) -> None:
        own = self._row_address(self.args.x, self.args.position)
        self._start_with_diagonal(own)
        self._add_permuted(own, self.ups, [3 << bond for bond in range(TILE_BITS - 1)])
        self._add_whole_tiles()
        self._add_end_bonds()
        self._store()

    def _pointer(self, address: Any, element: int, kind: Any) -> Any:
        moved = self.builder.add(address, _INT(8 * element))
        return self.builder.inttoptr(moved, kind.as_pointer())

    def _load(self, address: Any, element: int, width: int) -> Any:
        kind = ir.VectorType(_DOUBLE, width)
        return self.builder.load(self._pointer(address, element, kind), align=8)

    def _integer_at(self, table: Any, index: Any) -> Any:
        address = self.builder.add(table, self.builder.mul(index, _INT(8)))
        return self.builder.load(self._pointer(address, 0, _INT))

    def _row_address(self, segment: Any, position: Any) -> Any:
        return self.builder.add(segment, self.builder.mul(position, _INT(8 * self.lanes)))

    def _tile_address(self, segment: Any, word: Any) -> Any:
        return self._row_address(segment, self._integer_at(self.args.low_rank, word))

    def _shuffle(self, vector: Any, picks: list[int]) -> Any:
        """A pick past the vector's end gives zero."""
        mask = ir.Constant(ir.VectorType(_INDEX, len(picks)), picks)
        return self.builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)

    def _splat(self, scalar: Any, width: int) -> Any:
        single = ir.Constant(ir.VectorType(_DOUBLE, 1), None)
        return self._shuffle(self.builder.insert_element(single, scalar, _INDEX(0)), [0] * width)

    def _multiply_add(self, left: Any, right: Any, addend: Any) -> Any:
        kind = ir.FunctionType(left.type, [left.type] * 3)
        name = f"llvm.fmuladd.v{left.type.count}f64"
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, (left, right, addend))

    def _accumulate(self, start: int, vector: Any) -> None:
        total = self.builder.fadd(self.builder.load(self.sums[start]), vector, flags=_FAST)
        self.builder.store(total, self.sums[start])

    def _start_with_diagonal(self, own: Any) -> None:
        """The sums hold twice H·x, so that a flip adds with weight one."""
        builder, args = self.builder, self.args
        table = builder.add(args.diagonal, builder.mul(args.position, _INT(8)))
        for start, width in self.widths.items():
            rows = self._load(table, start // self.lanes, width // self.lanes)
            low = self._shuffle(rows, [element // self.lanes for element in range(width)])
            offset = self._splat(builder.fadd(args.offset, args.offset), width)
            doubled = self._multiply_add(low, self._splat(_DOUBLE(2), width), offset)
            term = builder.fmul(doubled, self._load(own, start, width), flags=_FAST)
            builder.store(term, self.sums[start])

    def _add_tile(self, address: Any) -> None:
        for start, width in self.widths.items():
            self._accumulate(start, self._load(address, start, width))

    def _add_permuted(self, address: Any, source_ups: int, masks: list[int]) -> None:
        """Add the rows of another tile whose patterns differ from ours by one of the masks."""
        sources = _PATTERNS[source_ups]
        source_size = len(sources) * self.lanes
        window = min(self.width, source_size)
        for start, width in self.widths.items():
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
                self._accumulate(start, self._shuffle(self._load(address, first, window), picks))

    def _add_whole_tiles(self) -> None:
        builder, args = self.builder, self.args
        with cgutils.for_range(builder, args.high_count) as loop:
            segment = self._integer_at(args.high_sources, loop.index)
            self._add_tile(self._row_address(segment, args.position))

        top = builder.shl(_INT(1), builder.sub(args.low_bits, _INT(1)))
        walls = builder.xor(args.word, builder.lshr(args.word, _INT(1)))
        middle = builder.and_(walls, builder.sub(top, _INT(1 << TILE_BITS)))
        pending = cgutils.alloca_once_value(builder, middle)
        test, body, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        bonds = builder.load(pending)
        builder.cbranch(cgutils.is_true(builder, bonds), body, done)
        builder.position_at_end(body)
        bond = builder.and_(bonds, builder.neg(bonds))
        builder.store(builder.xor(bonds, bond), pending)
        flipped = builder.xor(args.word, builder.mul(bond, _INT(3)))
        self._add_tile(self._tile_address(args.x, flipped))
        builder.branch(test)
        builder.position_at_end(done)

        with builder.if_then(builder.xor(self._has(args.word, top), self._has(args.ends, _INT(1)))):
            self._add_tile(self._tile_address(args.split, builder.xor(args.word, top)))

    def _has(self, value: Any, bit: Any) -> Any:
        return cgutils.is_true(self.builder, self.builder.and_(value, bit))

    def _add_end_bonds(self) -> None:
        """The bonds from the tile's two end sites, which trade an up spin with the outside."""
        builder, args = self.builder, self.args
        above = builder.and_(args.word, _INT(-1 << TILE_BITS))
        next_site = _INT(1 << TILE_BITS)
        next_is_up = self._has(args.word, next_site)
        self._add_exchange(next_is_up, args.x, builder.xor(above, next_site), TILE_BITS - 1)
        with builder.if_then(args.periodic):
            self._add_exchange(self._has(args.ends, _INT(2)), args.closing, above, 0)

    def _add_exchange(self, outside_is_up: Any, segment: Any, above: Any, site: int) -> None:
        with self.builder.if_else(outside_is_up) as branches:
            for branch, ups in zip(branches, (self.ups + 1, self.ups - 1), strict=True):
                with branch:
                    if 0 <= ups <= TILE_BITS:
                        word = self.builder.or_(above, _INT(_PATTERNS[ups][0]))
                        self._add_permuted(self._tile_address(segment, word), ups, [1 << site])

    def _store(self) -> None:
        builder, args = self.builder, self.args
        half_scale = builder.fmul(args.scale, _DOUBLE(0.5))
        out = self._row_address(args.out, args.position)
        with builder.if_else(args.subtract) as branches:
            for branch, subtract in zip(branches, (True, False), strict=True):
                with branch:
                    for start, width in self.widths.items():
                        factor = self._splat(half_scale, width)
                        value = builder.fmul(builder.load(self.sums[start]), factor, flags=_FAST)
                        if subtract:
                            value = builder.fsub(value, self._load(out, start, width), flags=_FAST)
                        builder.store(value, self.sums[start])
        with builder.if_then(builder.fcmp_ordered("!=", args.weight, _DOUBLE(0))):
            extra = self._row_address(args.extra, args.position)
            for start, width in self.widths.items():
                factor, term = self._splat(args.weight, width), self._load(extra, start, width)
                self._accumulate(start, builder.fmul(factor, term, flags=_FAST))
        for start, total in self.sums.items():
            value = builder.load(total)
            builder.store(value, self._pointer(out, start, value.type), align=8)


def _emit_tile(builder: Any, args: _Arguments, lanes: int, width: int) -> Any:
    ups = builder.ctpop(builder.and_(args.word, _INT((1 << TILE_BITS) - 1)))
    rows = cgutils.alloca_once_value(builder, _INT(1))
    done = builder.append_basic_block()
    switch = builder.switch(ups, done)
    for count, patterns in enumerate(_PATTERNS):
        case = builder.append_basic_block()
        switch.add_case(_INT(count), case)
        builder.position_at_end(case)
        starts = range(0, len(patterns) * lanes, width)
        pieces = -(-len(starts) // _ACCUMULATORS[width])
        step = -(-len(starts) // pieces)
        for first in range(0, len(starts), step):
            _Piece(builder, args, lanes, count, starts[first : first + step]).emit()
        builder.store(_INT(len(patterns)), rows)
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

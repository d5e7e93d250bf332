"""Explicit SIMD for the leapfrog's update of one strip, with the registers running along the rows.

A single complex vector then fills them, so the state is small enough to stay in the caches. Bonds
among low bits, and the two that leave them, become shuffles that are fixed at compile time for
each kind of strip. Every other bond adds a whole strip.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.core import cgutils

from slepc_mbl.kernels.chain import halves
from slepc_mbl.kernels.chain.halves import kind_of, words_by_kind
from slepc_mbl.kernels.shuffles import shuffler_for
from slepc_mbl.kernels.simd import INDEX, INT, Register, Registers
from slepc_mbl.kernels.updates import Coefficients, plain_update, update_with_extra

_ACCUMULATORS = {32: 8, 64: 16}  # by the registers' size: half of those that the CPU has


class Arguments(NamedTuple):
    """IR values. All but the last two are addresses."""

    strip: Any  # its row of the table
    state: Any
    extra: Any  # where the extra state would be if half 0 began the state
    low_diagonal: Any
    offset: Any  # of the segment's part of the doubled detuning
    coefficients: Any
    flips: Any  # scratch, as large as the largest strip
    periodic: Any
    with_extra: Any


class StripEmitter:
    def __init__(
        self, builder: Any, args: Arguments, low_bits: int, dtype: np.dtype, width: int
    ) -> None:
        self._builder, self._args, self._low_bits, self._width = builder, args, low_bits, width
        self._registers = Registers(builder, dtype, width)
        self._shuffler = shuffler_for(self._registers)
        self._register_bytes = width * dtype.itemsize
        self._words = words_by_kind(low_bits)
        self._sums: dict[tuple[int, int], Any] = {}  # by part (real or imaginary) and first slot

    def emit(self) -> None:
        builder = self._builder
        done = builder.append_basic_block()
        switch = builder.switch(self._column(halves.KIND), done)
        for kind, words in enumerate(self._words):
            if words:
                case = builder.append_basic_block()
                switch.add_case(INT(kind), case)
                builder.position_at_end(case)
                starts = range(0, len(words), self._width)
                pieces = -(-2 * len(starts) // _ACCUMULATORS[self._register_bytes])
                for piece in np.array_split(starts, pieces):
                    self._sum_flips(kind, piece.tolist())
                builder.branch(done)
        builder.position_at_end(done)
        self._shuffler.finish()
        with builder.if_else(self._args.with_extra) as branches:
            for branch, with_extra in zip(branches, (True, False), strict=True):
                with branch:
                    self._update(with_extra)

    def _column(self, column: Any) -> Any:
        builder = self._builder
        index = INT(column) if isinstance(column, int) else column
        address = builder.add(self._args.strip, builder.mul(index, INT(4)))
        return builder.sext(builder.load(builder.inttoptr(address, INDEX.as_pointer())), INT)

    def _moved(self, address: Any, registers: Any) -> Any:
        return self._builder.add(address, self._builder.mul(registers, INT(self._register_bytes)))

    def _source(self, column: Any) -> Any:
        return self._moved(self._args.state, self._column(column))

    def _padded(self, kind: int) -> int:
        return -(-len(self._words[kind]) // self._width) * self._width

    def _sum(self, key: tuple[int, int]) -> Register:
        return Register(self._registers, self._builder.load(self._sums[key]))

    def _sum_flips(self, kind: int, starts: list[int]) -> None:
        """As many registers of the strip as the CPU can hold."""
        builder, padded = self._builder, self._padded(kind)
        zero = self._registers.constant([0.0] * self._width).value
        self._sums = {
            (part, start): cgutils.alloca_once_value(builder, zero)
            for part in (0, 1)
            for start in starts
        }
        inner_bonds = [3 << bond for bond in range(self._low_bits - 1)]
        self._add_shuffled(kind, kind ^ 1, self._source(halves.INNER), inner_bonds)
        self._add_end_bond(kind, halves.SPLIT, self._low_bits - 1, end_spin=1)
        with builder.if_then(self._args.periodic):
            self._add_end_bond(kind, halves.CLOSING, 0, end_spin=2)
        self._add_high_bonds(padded)
        for part, start in self._sums:
            self._sum((part, start)).store(self._args.flips, part * padded + start)

    def _add_high_bonds(self, padded: int) -> None:
        builder = self._builder
        with cgutils.for_range(builder, self._column(halves.HIGH_COUNT)) as loop:
            source = self._source(builder.add(loop.index, INT(halves.HIGH)))
            for (part, start), total in self._sums.items():
                term = self._registers.load(source, part * padded + start)
                builder.store((self._sum((part, start)) + term).value, total)

    def _add_end_bond(self, kind: int, column: int, site: int, end_spin: int) -> None:
        """It trades an up spin between a low site and a high one."""
        builder, (ups, parity) = self._builder, divmod(kind, 2)
        high_is_up = builder.and_(self._column(halves.END_SPINS), INT(end_spin))
        with builder.if_else(cgutils.is_true(builder, high_is_up)) as branches:
            for branch, source_ups in zip(branches, (ups + 1, ups - 1), strict=True):
                with branch:
                    if 0 <= source_ups <= self._low_bits:
                        source_kind = kind_of(source_ups, parity ^ (site % 2 == 0))
                        self._add_shuffled(kind, source_kind, self._source(column), [1 << site])

    def _add_shuffled(self, kind: int, source_kind: int, source: Any, masks: list[int]) -> None:
        """Add the rows of another strip whose low words differ from ours by one of the masks."""
        slots = {word: slot for slot, word in enumerate(self._words[source_kind])}
        padded = self._padded(source_kind)
        for start in sorted({start for _, start in self._sums}):
            needs = [
                {slots[word ^ mask] for mask in masks if word ^ mask in slots}
                for word in self._words[kind][start : start + self._width]
            ]
            for shuffle in self._shuffler.plan(needs, padded):
                for part in (0, 1):
                    total = self._sum((part, start))
                    total = self._shuffler.add(total, source, part * padded, shuffle)
                    self._builder.store(total.value, self._sums[part, start])

    def _update(self, with_extra: bool) -> None:
        builder, args, registers = self._builder, self._args, self._registers
        row = Coefficients(
            *(registers.broadcast(args.coefficients, i) for i in range(len(Coefficients._fields)))
        )
        offset, count = registers.broadcast(args.offset), self._column(halves.REGISTERS)
        own, first = self._column(halves.OWN), self._column(halves.DIAGONAL)
        with cgutils.for_range(builder, count) as loop:
            real, imaginary = loop.index, builder.add(loop.index, count)
            own_at, extra_at, flips_at = (
                [self._moved(start, part) for part in (real, imaginary)]
                for start in (
                    self._moved(args.state, own),
                    self._moved(args.extra, own),
                    args.flips,
                )
            )

            def load(addresses: list[Any]) -> tuple[Register, Register]:
                return registers.load(addresses[0]), registers.load(addresses[1])

            low = registers.load(self._moved(args.low_diagonal, builder.add(first, real)))
            detuning = low * row.scale + offset
            if with_extra:
                updated, extra = update_with_extra(
                    load(own_at), load(extra_at), load(flips_at), detuning, row
                )
                results = zip((*updated, *extra), own_at + extra_at, strict=True)
            else:
                updated = plain_update(load(own_at), load(flips_at), detuning, row)
                results = zip(updated, own_at, strict=True)
            for value, address in results:
                value.store(address)

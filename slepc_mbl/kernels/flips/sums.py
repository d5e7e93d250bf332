"""The off-diagonal sums for a few adjacent cache lines, which are one register each.

Flips of the lowest sites permute a line, and entries may depend on those sites alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba.core import cgutils

from slepc_mbl.kernels.arrays import CACHE_LINE, aligned_copy
from slepc_mbl.kernels.simd import (
    INT,
    Register,
    Registers,
    Total,
    integer_at,
    moved,
    opaque,
    register_bytes,
)

SIGNED_SITES = 3
FEWEST_SITES = 7  # each half then fills the lines that are summed together
Entries = dict[int, np.ndarray]  # for each flip, by the state of the signed sites


def line_registers(builder: Any, dtype: np.dtype) -> Registers:
    return Registers(builder, dtype, CACHE_LINE // dtype.itemsize)


def _lines() -> int:
    """That are summed together. On AVX2 they take half of the CPU's registers."""
    return register_bytes() // 8


def _lowest_flips(width: int) -> list[int]:
    """Of one site each, within the lines that are summed together. Most models have them."""
    return [1 << bit for bit in range((_lines() * width).bit_length() - 1)]


def matrix_arguments(entries: Entries, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, int]:
    """The flips, their entries, and where those begin that need a jump to their own code.

    The lowest flips come first, and then those that move whole lines in their order.
    """
    width = CACHE_LINE // dtype.itemsize
    lowest = _lowest_flips(width)
    whole = [flip for flip in entries if flip % (_lines() * width) == 0]
    flips = [*dict.fromkeys([*lowest, *whole, *entries])]
    values = np.concatenate([np.resize(entries.get(flip, 0.0), width) for flip in flips])
    return np.array(flips), aligned_copy(values, dtype), len(lowest) + len(whole)


def _cases(builder: Any, word: Any, count: int) -> Iterator[int]:
    """A branch for each value of the word's lowest bits."""
    after = builder.append_basic_block()
    switch = builder.switch(builder.and_(word, INT(count - 1)), after)
    for value in range(count):
        switch.add_case(INT(value), branch := builder.append_basic_block())
        builder.position_at_end(branch)
        yield value
        builder.branch(after)
    builder.position_at_end(after)


def line_sums(
    registers: Registers, matrix: list[Any], x: Any
) -> Iterator[tuple[Any, list[Register]]]:
    """Emits the loop. It yields the first line's offset in bytes, and the sums."""
    builder, width, lines = registers.builder, registers.width, _lines()
    (flips, values, plain, terms, size), lowest = matrix, _lowest_flips(width)

    def add(totals: list[Total], source: Any, term: Any, near: int) -> None:
        entries = registers.load(moved(builder, values, term, CACHE_LINE))
        picks = [row ^ near % width for row in range(width)]
        for line, total in enumerate(totals):
            others = registers.load(source, (line * width ^ near) & -width)
            total.add(entries * others.shuffled(picks))

    with cgutils.for_range(builder, builder.udiv(size, INT(lines * width))) as loop:
        first = builder.mul(loop.index, INT(lines * CACHE_LINE))
        totals, own = [Total(registers) for _ in range(lines)], builder.add(x, first)
        for number, near in enumerate(lowest):
            add(totals, own, number, near)
        for start, stop, cases in ((INT(len(lowest)), plain, 1), (plain, terms, lines * width)):
            with cgutils.for_range(builder, stop, start) as term:
                flip = integer_at(builder, flips, term.index)
                far = builder.mul(builder.and_(flip, INT(-lines * width)), INT(registers.itemsize))
                source = opaque(builder, builder.add(x, builder.xor(first, far)))
                for near in _cases(builder, flip, cases):
                    add(totals, source, term.index, near)
        yield first, [total.get() for total in totals]

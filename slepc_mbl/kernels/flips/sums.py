"""The off-diagonal sums for a few adjacent cache lines, which are one register each.

Flips of the lowest sites permute a line, and entries may depend on those sites alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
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
    registers: Registers,
    matrix: list[Any],
    x: Any,
    begin: Callable[[Any, int], Register] | None = None,
    bare: bool = False,
) -> Iterator[tuple[Any, list[Register]]]:
    """Emits the loop. It yields the first line's offset in bytes, and the sums.

    A sum may `begin` with a value, given that offset and the entries from there to its line. If it
    is `bare`, the flips that need no jump have the entry 1.
    """
    builder, width, lines = registers.builder, registers.width, _lines()
    (flips, values, plain, terms, size), lowest = matrix, _lowest_flips(width)

    def add(total: Total, line: int, source: Any, term: Any, near: int, bare: bool) -> None:
        others = registers.load(source, (line * width ^ near) & -width)
        others = others.shuffled([row ^ near % width for row in range(width)])
        entries = registers.load(moved(builder, values, term, CACHE_LINE))
        total.add(others if bare else entries * others)

    with cgutils.for_range(builder, builder.udiv(size, INT(lines * width))) as loop:
        first = builder.mul(loop.index, INT(lines * CACHE_LINE))
        totals, own = [Total(registers) for _ in range(lines)], builder.add(x, first)
        for line, total in enumerate(totals):  # line by line, or registers would run out
            if begin:
                total.set(begin(first, line * width))
            for number, near in enumerate(lowest):
                add(total, line, own, number, near, bare)
        for start, stop, cases in ((INT(len(lowest)), plain, 1), (plain, terms, lines * width)):
            with cgutils.for_range(builder, stop, start) as term:
                flip = integer_at(builder, flips, term.index)
                far = builder.mul(builder.and_(flip, INT(-lines * width)), INT(registers.itemsize))
                source = opaque(builder, builder.add(x, builder.xor(first, far)))
                for near in _cases(builder, flip, cases):
                    for line, total in enumerate(totals):
                        add(total, line, source, term.index, near, bare and cases == 1)
        yield first, [total.get() for total in totals]

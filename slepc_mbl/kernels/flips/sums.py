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


def matrix_arguments(entries: Entries, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    lines = [np.resize(values, CACHE_LINE // dtype.itemsize) for values in entries.values()]
    return np.array([*entries], int), aligned_copy(np.concatenate(lines), dtype)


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
    builder, width, (flips, values, terms, size) = registers.builder, registers.width, matrix
    lines = register_bytes() // 8  # half of the CPU's registers on AVX2
    with cgutils.for_range(builder, builder.udiv(size, INT(lines * width))) as loop:
        first = builder.mul(loop.index, INT(lines * CACHE_LINE))
        totals = [Total(registers) for _ in range(lines)]
        with cgutils.for_range(builder, terms) as term:
            flip = integer_at(builder, flips, term.index)
            far = builder.mul(builder.and_(flip, INT(-lines * width)), INT(registers.itemsize))
            source = opaque(builder, builder.add(x, builder.xor(first, far)))
            entries = registers.load(moved(builder, values, term.index, CACHE_LINE))
            for near in _cases(builder, flip, lines * width):
                picks = [row ^ near % width for row in range(width)]
                for line, total in enumerate(totals):
                    others = registers.load(source, (line * width ^ near) & -width)
                    total.add(entries * others.shuffled(picks))
        yield first, [total.get() for total in totals]

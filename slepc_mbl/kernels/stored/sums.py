"""Explicit SIMD for the off-diagonal sums of one group. A register holds the lanes of one row."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from slepc_mbl.kernels.simd import INT, Register, Registers
from slepc_mbl.kernels.stored.groups import GROUP, Groups


class Shape(NamedTuple):
    """All that a kernel's code depends on. Sizes are in bytes."""

    lanes: int
    real: int
    column: int
    code: int  # 0 where all entries have one value

    @classmethod
    def of(cls, groups: Groups, values: np.ndarray, lanes: int) -> Shape:
        alike = bool(np.all(values == values[:1]))
        code = 0 if alike else groups.codes.itemsize
        return cls(lanes, values.itemsize, groups.columns.itemsize, code)


class GroupCode:
    """Emits the code that every kernel has for a group. Addresses are integers."""

    def __init__(self, builder: Any, shape: Shape, rows: Any) -> None:
        self.builder, self._shape = builder, shape
        self.registers = Registers(builder, np.dtype(f"f{shape.real}"), shape.lanes)
        self.rows = [self._unsigned(rows, INT(member), 4) for member in range(GROUP)]

    def _unsigned(self, table: Any, index: Any, size: int) -> Any:
        builder = self.builder
        place = builder.add(table, builder.mul(index, INT(size)))
        value = builder.load(builder.inttoptr(place, ir.IntType(8 * size).as_pointer()))
        return value if size == 8 else builder.zext(value, INT)

    def at(self, array: Any, row: Any, lanes: int = 0) -> Any:
        size = (lanes or self._shape.lanes) * self._shape.real
        return self.builder.add(array, self.builder.mul(row, INT(size)))

    def sums(self, columns: Any, codes: Any, count: Any, values: Any, x: Any) -> list[Register]:
        builder, registers, shape = self.builder, self.registers, self._shape
        zero = registers.constant([0.0] * shape.lanes).value
        totals = [cgutils.alloca_once(builder, registers.kind) for _ in range(GROUP)]
        for total in totals:
            builder.store(zero, total)
        with cgutils.for_range(builder, count) as loop:
            for member, total in enumerate(totals):
                entry = builder.add(builder.mul(loop.index, INT(GROUP)), INT(member))
                term = registers.load(self.at(x, self._unsigned(columns, entry, shape.column)))
                if shape.code:
                    code = self._unsigned(codes, entry, shape.code)
                    term = term * registers.broadcast(self.at(values, code, lanes=1))
                builder.store((Register(registers, builder.load(total)) + term).value, total)
        sums = [Register(registers, builder.load(total)) for total in totals]
        return sums if shape.code else [each * registers.broadcast(values) for each in sums]

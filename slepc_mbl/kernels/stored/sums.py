"""Explicit SIMD for the off-diagonal sums of each group. A register holds the lanes of one row."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from slepc_mbl.kernels.arrays import address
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


def matrix_arguments(groups: Groups, values: np.ndarray) -> tuple[Any, ...]:
    """Every kernel's first arguments. The values get the padding's zero."""
    return (*groups[:-1], np.insert(values, 0, 0), len(groups.padding))


MATRIX_ARGUMENTS = len(Groups._fields) + 1


def matrix_types(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    arrays = (types.Array(numba.from_dtype(a.dtype), a.ndim, "C") for a in arguments[:-1])
    return *arrays, types.int64


@register_jitable
def matrix_addresses(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    starts, run_columns, run_codes, columns, codes, values, rows = arguments[:MATRIX_ARGUMENTS]
    runs = (address(starts), address(run_columns), address(run_codes))
    return runs + (address(columns), address(codes), address(values), rows)  # noqa: RUF005


class Matrix(NamedTuple):
    """IR values, as `matrix_addresses` gives them."""

    starts: Any
    run_columns: Any
    run_codes: Any
    columns: Any
    codes: Any
    values: Any
    rows: Any


class Group(NamedTuple):
    number: Any
    offsets: list[Any]  # of its rows from its first, in bytes
    sums: list[Register]  # without the common value, if there is one


class GroupLoop:
    def __init__(self, builder: Any, shape: Shape, matrix: Matrix) -> None:
        self.builder, self._shape, self._matrix = builder, shape, matrix
        self._row_bytes = shape.lanes * shape.real
        self.registers = Registers(builder, np.dtype(f"f{shape.real}"), shape.lanes)
        self.common_value = (
            self.registers.constant([1.0] * shape.lanes)
            if shape.code
            else self.registers.broadcast(matrix.values, 1)
        )

    def step(self, start: Any, index: Any, size: int) -> Any:
        return self.builder.add(start, self.builder.mul(index, INT(size)))

    def _opaque(self, address: Any) -> Any:
        """LLVM would redo the sum in each load, which takes Intel's cores an extra operation."""
        return self.builder.asm(ir.FunctionType(INT, [INT]), "", "=r,0", [address], False)

    def rows(self, vector: Any, group: Group) -> list[Any]:
        """Their addresses."""
        first = self._opaque(self.step(vector, group.number, GROUP * self._row_bytes))
        return [self.builder.add(first, offset) for offset in group.offsets]

    def _unsigned(self, table: Any, size: int, row: Any, width: int = 1, entry: int = 0) -> Any:
        builder = self.builder
        place = builder.add(self.step(table, row, width * size), INT(entry * size))
        value = builder.load(builder.inttoptr(place, ir.IntType(8 * size).as_pointer()))
        return value if size == 8 else builder.zext(value, INT)

    def _source(self, x: Any, columns: Any, *place: Any) -> Any:
        return self.step(x, self._unsigned(columns, self._shape.column, *place), self._row_bytes)

    def _value(self, codes: Any, *place: Any) -> Register | None:
        if not self._shape.code:
            return None
        code = self._unsigned(codes, self._shape.code, *place)
        return self.registers.broadcast(self.step(self._matrix.values, code, self._shape.real))

    def _sums(self, number: Any, x: Any) -> list[Register]:
        builder, registers, matrix = self.builder, self.registers, self._matrix
        totals = [cgutils.alloca_once(builder, registers.kind) for _ in range(GROUP)]
        for total in totals:
            builder.store(registers.constant([0.0] * registers.width).value, total)

        def add(total: Any, term: Register, value: Register | None) -> None:
            before = Register(registers, builder.load(total))
            builder.store((before + (term if value is None else term * value)).value, total)

        bounds = [self._unsigned(matrix.starts, 8, number, 2, entry) for entry in range(4)]
        with cgutils.for_range(builder, bounds[2], bounds[0]) as run:
            source = self._opaque(self._source(x, matrix.run_columns, run.index))
            value = self._value(matrix.run_codes, run.index)
            for member, total in enumerate(totals):
                add(total, registers.load(source, member * registers.width), value)
        with cgutils.for_range(builder, bounds[3], bounds[1]) as single:
            for member, total in enumerate(totals):
                place = (single.index, GROUP, member)
                term = registers.load(self._source(x, matrix.columns, *place))
                add(total, term, self._value(matrix.codes, *place))
        return [Register(registers, builder.load(total)) for total in totals]

    def emit(self, x: Any, finish: Callable[[Group], None]) -> None:
        """`finish` emits the rest of a group's code. It must load all rows before it stores any."""
        builder, rows = self.builder, self._matrix.rows
        complete, rest = builder.udiv(rows, INT(GROUP)), builder.urem(rows, INT(GROUP))
        offsets = [INT(member * self._row_bytes) for member in range(GROUP)]
        with cgutils.for_range(builder, complete) as loop:
            finish(Group(loop.index, offsets, self._sums(loop.index, x)))
        with builder.if_then(cgutils.is_true(builder, rest)):
            last = self.step(INT(-self._row_bytes), rest, self._row_bytes)
            clamped = [
                builder.select(builder.icmp_signed("<", at, last), at, last) for at in offsets
            ]
            finish(Group(complete, clamped, self._sums(complete, x)))

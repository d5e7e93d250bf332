"""Explicit SIMD for the off-diagonal sums of each group. A register holds the lanes of one row."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from slepc_mbl.kernels.arrays import address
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
    last: Any  # the offset in bytes of the last row, in an incomplete group; else None
    sums: list[Register]  # wide ones, without the common value, if there is one


class GroupLoop:
    """A *wide* register holds as many adjacent rows as the CPU's registers can."""

    def __init__(self, builder: Any, shape: Shape, matrix: Matrix) -> None:
        self.builder, self._shape, self._matrix = builder, shape, matrix
        self._row_bytes, dtype = shape.lanes * shape.real, np.dtype(f"f{shape.real}")
        self.rows_in_wide = min(GROUP, register_bytes() // self._row_bytes)
        self._narrow = Registers(builder, dtype, shape.lanes)
        self.wide = Registers(builder, dtype, self.rows_in_wide * shape.lanes)
        self.common_value = (
            self.wide.constant([1.0] * self.wide.width)
            if shape.code
            else self.wide.broadcast(matrix.values, 1)
        )

    def joined(self, parts: list[Register], count: int) -> list[Register]:
        """As `count` longer registers."""
        while len(parts) > count:
            both = range(2 * parts[0].value.type.count)
            parts = [parts[i].shuffled(both, parts[i + 1]) for i in range(0, len(parts), 2)]
        return parts

    def _widened(self, rows: list[Register]) -> list[Register]:
        return self.joined(rows, GROUP // self.rows_in_wide)

    def _first_row(self, vector: Any, group: Group) -> Any:
        return opaque(
            self.builder, moved(self.builder, vector, group.number, GROUP * self._row_bytes)
        )

    def _clamped_rows(self, vector: Any, group: Group) -> Iterator[Any]:
        builder, first = self.builder, self._first_row(vector, group)
        for offset in (INT(member * self._row_bytes) for member in range(GROUP)):
            inside = builder.icmp_signed("<", offset, group.last)
            yield builder.add(first, builder.select(inside, offset, group.last))

    def load(self, vector: Any, group: Group) -> list[Register]:
        if group.last is not None:
            return self._widened(list(map(self._narrow.load, self._clamped_rows(vector, group))))
        first = self._first_row(vector, group)
        return [self.wide.load(first, part * self.wide.width) for part in range(len(group.sums))]

    def store(self, vector: Any, group: Group, parts: list[Register]) -> None:
        if group.last is None:
            first = self._first_row(vector, group)
            for number, part in enumerate(parts):
                part.store(first, number * self.wide.width)
            return
        lanes = self._shape.lanes
        for member, row in enumerate(self._clamped_rows(vector, group)):
            number, place = divmod(member, self.rows_in_wide)
            parts[number].shuffled(range(place * lanes, (place + 1) * lanes)).store(row)

    def _unsigned(self, table: Any, size: int, row: Any, width: int = 1, entry: int = 0) -> Any:
        return integer_at(self.builder, moved(self.builder, table, row, width * size), entry, size)

    def _source(self, x: Any, columns: Any, *place: Any) -> Any:
        return moved(
            self.builder, x, self._unsigned(columns, self._shape.column, *place), self._row_bytes
        )

    def _weighted(self, term: Register, registers: Registers, codes: Any, *place: Any) -> Register:
        if not self._shape.code:
            return term
        code = self._unsigned(codes, self._shape.code, *place)
        return term * registers.broadcast(
            moved(self.builder, self._matrix.values, code, self._shape.real)
        )

    def _totals(
        self, registers: Registers, first: Any, stop: Any, terms: Callable[[Any], list[Register]]
    ) -> list[Register]:
        totals = [Total(registers) for _ in range(GROUP * self._shape.lanes // registers.width)]
        with cgutils.for_range(self.builder, stop, first) as loop:
            for total, term in zip(totals, terms(loop.index), strict=True):
                total.add(term)
        return [total.get() for total in totals]

    def _sums(self, number: Any, x: Any) -> list[Register]:
        matrix, wide, narrow = self._matrix, self.wide, self._narrow

        def run(index: Any) -> list[Register]:
            source = opaque(self.builder, self._source(x, matrix.run_columns, index))
            parts = (wide.load(source, at) for at in range(0, GROUP * narrow.width, wide.width))
            return [self._weighted(part, wide, matrix.run_codes, index) for part in parts]

        def single(index: Any, member: int) -> Register:
            term = narrow.load(self._source(x, matrix.columns, index, GROUP, member))
            return self._weighted(term, narrow, matrix.codes, index, GROUP, member)

        bounds = [self._unsigned(matrix.starts, 8, number, 2, entry) for entry in range(4)]
        runs = self._totals(wide, bounds[0], bounds[2], run)
        singles = self._totals(
            narrow, bounds[1], bounds[3], lambda index: [single(index, m) for m in range(GROUP)]
        )
        return [a + b for a, b in zip(runs, self._widened(singles), strict=True)]

    def emit(self, x: Any, finish: Callable[[Group], None]) -> None:
        """`finish` emits the rest of a group's code."""
        builder, rows = self.builder, self._matrix.rows
        complete, rest = builder.udiv(rows, INT(GROUP)), builder.urem(rows, INT(GROUP))
        with cgutils.for_range(builder, complete) as loop:
            finish(Group(loop.index, None, self._sums(loop.index, x)))
        with builder.if_then(cgutils.is_true(builder, rest)):
            last = moved(self.builder, INT(-self._row_bytes), rest, self._row_bytes)
            finish(Group(complete, last, self._sums(complete, x)))

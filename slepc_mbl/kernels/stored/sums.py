"""Explicit SIMD for the off-diagonal sums of each octet. A register holds the lanes of one row."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from slepc_mbl.kernels.arrays import address, aligned_copy
from slepc_mbl.kernels.simd import (
    FACTOR_BYTES,
    INT,
    Register,
    Registers,
    Total,
    complex_factors,
    integer_at,
    moved,
    opaque,
    register_bytes,
)
from slepc_mbl.kernels.stored.octets import OCTET, Octets


class Shape(NamedTuple):
    """All that a kernel's code depends on. Sizes are in bytes."""

    lanes: int
    real: int
    column: int
    code: int  # 0 where all entries have one value
    is_complex: bool = False  # two adjacent lanes are then one vector's real and imaginary parts

    @classmethod
    def of(cls, octets: Octets, values: np.ndarray, lanes: int) -> Shape:
        is_complex = np.iscomplexobj(values)
        code = octets.codes.itemsize if is_complex or np.any(values != values[:1]) else 0
        return cls(lanes, values.real.itemsize, octets.columns.itemsize, code, is_complex)


def matrix_arguments(octets: Octets, values: np.ndarray) -> tuple[Any, ...]:
    """Every kernel's first arguments. The values get the padding's zero."""
    values = np.insert(values, 0, 0)
    table = aligned_copy(complex_factors(values), float) if np.iscomplexobj(values) else values
    return (*octets[:-1], table, len(octets.padding))


MATRIX_ARGUMENTS = len(Octets._fields) + 1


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


class Octet(NamedTuple):
    number: Any
    last: Any  # the offset in bytes of the last row, in an incomplete octet; else None
    sums: list[Register]  # wide ones, without the common value, if there is one


class OctetLoop:
    """A *wide* register holds as many adjacent rows as the CPU's registers can."""

    def __init__(self, builder: Any, shape: Shape, matrix: Matrix) -> None:
        self.builder, self._shape, self._matrix = builder, shape, matrix
        self._row_bytes, dtype = shape.lanes * shape.real, np.dtype(f"f{shape.real}")
        self.rows_in_wide = min(OCTET, register_bytes() // self._row_bytes)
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
        return self.joined(rows, OCTET // self.rows_in_wide)

    def _first_row(self, vector: Any, octet: Octet) -> Any:
        return opaque(
            self.builder, moved(self.builder, vector, octet.number, OCTET * self._row_bytes)
        )

    def _clamped_rows(self, vector: Any, octet: Octet) -> Iterator[Any]:
        builder, first = self.builder, self._first_row(vector, octet)
        for offset in (INT(member * self._row_bytes) for member in range(OCTET)):
            inside = builder.icmp_signed("<", offset, octet.last)
            yield builder.add(first, builder.select(inside, offset, octet.last))

    def load(self, vector: Any, octet: Octet) -> list[Register]:
        if octet.last is not None:
            return self._widened(list(map(self._narrow.load, self._clamped_rows(vector, octet))))
        first = self._first_row(vector, octet)
        return [self.wide.load(first, part * self.wide.width) for part in range(len(octet.sums))]

    def store(self, vector: Any, octet: Octet, parts: list[Register]) -> None:
        if octet.last is None:
            first = self._first_row(vector, octet)
            for number, part in enumerate(parts):
                part.store(first, number * self.wide.width)
            return
        lanes = self._shape.lanes
        for member, row in enumerate(self._clamped_rows(vector, octet)):
            number, place = divmod(member, self.rows_in_wide)
            parts[number].shuffled(range(place * lanes, (place + 1) * lanes)).store(row)

    def _unsigned(self, table: Any, size: int, row: Any, width: int = 1, entry: int = 0) -> Any:
        return integer_at(self.builder, moved(self.builder, table, row, width * size), entry, size)

    def _source(self, x: Any, columns: Any, *place: Any) -> Any:
        return moved(
            self.builder, x, self._unsigned(columns, self._shape.column, *place), self._row_bytes
        )

    def _plus(self, total: Register, term: Register, codes: Any, *place: Any) -> Register:
        if not self._shape.code:
            return total + term
        code, values = self._unsigned(codes, self._shape.code, *place), self._matrix.values
        if self._shape.is_complex:
            return term.times_complex(moved(self.builder, values, code, FACTOR_BYTES), total)
        value = term.registers.broadcast(moved(self.builder, values, code, self._shape.real))
        return total + term * value

    def _totals(
        self, registers: Registers, first: Any, stop: Any, add: Callable[..., list[Register]]
    ) -> list[Register]:
        totals = [Total(registers) for _ in range(OCTET * self._shape.lanes // registers.width)]
        with cgutils.for_range(self.builder, stop, first) as loop:
            sums = add(loop.index, [total.get() for total in totals])
            for total, value in zip(totals, sums, strict=True):
                total.set(value)
        return [total.get() for total in totals]

    def _sums(self, number: Any, x: Any) -> list[Register]:
        matrix, wide, narrow = self._matrix, self.wide, self._narrow

        def run(index: Any, totals: list[Register]) -> list[Register]:
            source = opaque(self.builder, self._source(x, matrix.run_columns, index))
            return [
                self._plus(total, wide.load(source, part * wide.width), matrix.run_codes, index)
                for part, total in enumerate(totals)
            ]

        def single(index: Any, totals: list[Register]) -> list[Register]:
            places = [(index, OCTET, member) for member in range(OCTET)]
            return [
                self._plus(
                    total, narrow.load(self._source(x, matrix.columns, *at)), matrix.codes, *at
                )
                for at, total in zip(places, totals, strict=True)
            ]

        bounds = [self._unsigned(matrix.starts, 8, number, 2, entry) for entry in range(4)]
        runs = self._totals(wide, bounds[0], bounds[2], run)
        singles = self._totals(narrow, bounds[1], bounds[3], single)
        return [a + b for a, b in zip(runs, self._widened(singles), strict=True)]

    def emit(self, x: Any, finish: Callable[[Octet], None]) -> None:
        """`finish` emits the rest of an octet's code."""
        builder, rows = self.builder, self._matrix.rows
        complete, rest = builder.udiv(rows, INT(OCTET)), builder.urem(rows, INT(OCTET))
        with cgutils.for_range(builder, complete) as loop:
            finish(Octet(loop.index, None, self._sums(loop.index, x)))
        with builder.if_then(cgutils.is_true(builder, rest)):
            last = moved(self.builder, INT(-self._row_bytes), rest, self._row_bytes)
            finish(Octet(complete, last, self._sums(complete, x)))

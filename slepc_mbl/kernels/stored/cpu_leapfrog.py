"""The leapfrog's step on one half of a stored matrix, on the CPU.

A row holds two waves: their real parts, then their imaginary parts.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.arrays import address
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.leapfrog import Coefficients, plain_update, update_with_extra
from slepc_mbl.kernels.simd import INDEX, Register, Registers
from slepc_mbl.kernels.stored.groups import GROUP, Groups
from slepc_mbl.kernels.stored.sums import GroupCode, Shape

WAVES = 2
_WIDTH = GROUP * WAVES
_EXTRA_MASS = Coefficients._fields.index("extra_mass")
Pair = tuple[Register, Register]


class _Update:
    """Turns a group's rows into one register of real parts and one of imaginary parts, and back.

    One division then serves the whole group.
    """

    def __init__(self, group: GroupCode) -> None:
        self._group = group
        self.wide = Registers(group.builder, np.dtype(f"f{group.registers.itemsize}"), _WIDTH)

    def _pick(self, left: Any, right: Any, picks: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(INDEX, len(picks)), picks)
        return self._group.builder.shuffle_vector(left, right, mask)

    def parts(self, rows: list[Register]) -> Pair:
        both = list(range(_WIDTH))
        first, second = (self._pick(a.value, b.value, both) for a, b in (rows[:2], rows[2:]))
        real = [2 * WAVES * row + wave for row in range(GROUP) for wave in range(WAVES)]
        return (
            Register(self.wide, self._pick(first, second, real)),
            Register(self.wide, self._pick(first, second, [place + WAVES for place in real])),
        )

    def load(self, array: Any) -> Pair:
        group = self._group
        return self.parts([group.registers.load(group.at(array, row)) for row in group.rows])

    def store(self, array: Any, parts: Pair) -> None:
        group = self._group
        for member, row in enumerate(group.rows):
            real = [WAVES * member + wave for wave in range(WAVES)]
            picks = real + [place + _WIDTH for place in real]
            value = self._pick(parts[0].value, parts[1].value, picks)
            Register(group.registers, value).store(group.at(array, row))


def _emit_update(builder: Any, shape: Shape, arguments: list[Any]) -> None:
    rows, *for_sums, detunings, own, extra, coefficients, has_extra = arguments
    group = GroupCode(builder, shape, rows)
    update = _Update(group)
    flips, before = update.parts(group.sums(*for_sums)), update.load(own)
    detuning = update.wide.load(detunings)
    fields = range(len(Coefficients._fields))
    row = Coefficients(*(update.wide.broadcast(coefficients, field) for field in fields))
    with builder.if_else(has_extra) as (with_extra, plain):
        with with_extra:
            after, lagging = update_with_extra(before, update.load(extra), flips, detuning, row)
            update.store(own, after)
            update.store(extra, lagging)
        with plain:
            update.store(own, plain_update(before, flips, detuning, row))


@intrinsic(prefer_literal=True)
def _update_group(_context: Any, real: Any, column: Any, code: Any, arguments: Any) -> Any:
    sizes = (real, column, code)
    if not all(isinstance(each, types.IntegerLiteral) for each in sizes):
        return None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        shape = Shape(2 * WAVES, *(each.literal_value for each in sizes))
        _emit_update(builder, shape, cgutils.unpack_tuple(builder, values[3]))

    return types.void(*sizes, arguments), generate


@cache
def _compiled(shape: Shape, code_type: np.dtype) -> Callable[..., None]:
    _, real, column, code = shape

    def step(arguments: tuple[Any, ...]) -> None:
        rows, starts, columns, codes, values, detunings, coefficients = arguments[:7]
        state, own, extra = arguments[7:]
        for group in range(len(rows)):
            addresses = (
                address(rows) + group * rows.strides[0],
                address(columns) + starts[group] * columns.strides[0],
                address(codes) + starts[group] * codes.strides[0],
                starts[group + 1] - starts[group],
                address(values),
                address(state),
                address(detunings) + group * detunings.strides[0],
                address(own),
                address(extra),
                address(coefficients),
                coefficients[_EXTRA_MASS] != 0,
            )
            _update_group(real, column, code, addresses)

    step.__qualname__ = f"stored_leapfrog_{real}_{column}_{code}"  # Numba's cache goes by name
    indices = (numba.from_dtype(each)[:, ::1] for each in (np.dtype(f"u{column}"), code_type))
    number = numba.from_dtype(np.dtype(f"f{real}"))
    tables = (types.int32[:, ::1], types.int64[::1], *indices, number[::1], number[:, ::1])
    return compile_cached(step, types.void(types.Tuple((*tables, *[number[::1]] * 4))))


def bind(
    groups: Groups, values: np.ndarray, detunings: np.ndarray, row: Coefficients, dtype: np.dtype
) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None]:
    """`step(state, own, extra)`. Columns count in `state`, and rows in its parts that follow."""
    doubled = (2 * values).astype(dtype)
    by_group = np.repeat(row.scale * detunings[groups.rows], WAVES, axis=1).astype(dtype)
    fixed = (*groups, doubled, by_group, np.array(row, dtype))
    kernel = _compiled(Shape.of(groups, doubled, 2 * WAVES), groups.codes.dtype)
    return lambda *arguments: kernel(fixed + arguments)

"""The leapfrog's step on one half of a stored matrix, on the CPU.

A row holds two waves: their real parts, then their imaginary parts.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.arrays import address
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.simd import Register, Registers, moved
from slepc_mbl.kernels.stored.groups import GROUP, Groups, to_whole_groups
from slepc_mbl.kernels.stored.sums import (
    MATRIX_ARGUMENTS,
    Group,
    GroupLoop,
    Matrix,
    Shape,
    matrix_addresses,
    matrix_arguments,
    matrix_types,
)
from slepc_mbl.kernels.updates import Coefficients, plain_update, update_with_extra

WAVES = 2
_WIDTH = GROUP * WAVES
_EXTRA_MASS = Coefficients._fields.index("extra_mass")
Pair = tuple[Register, Register]


class _Update:
    """Turns a group's rows into one register of real parts and one of imaginary parts, and back.

    One division then serves the whole group.
    """

    def __init__(self, loop: GroupLoop) -> None:
        self._loop = loop
        self.wide = Registers(loop.builder, np.dtype(f"f{loop.wide.itemsize}"), _WIDTH)

    def parts(self, rows: list[Register]) -> Pair:
        first, second = self._loop.joined(rows, 2)
        real = [2 * WAVES * row + wave for row in range(GROUP) for wave in range(WAVES)]
        return first.shuffled(real, second), first.shuffled([at + WAVES for at in real], second)

    def load(self, array: Any, group: Group) -> Pair:
        return self.parts(self._loop.load(array, group))

    def store(self, array: Any, group: Group, parts: Pair) -> None:
        loop = self._loop
        picks = [
            part * _WIDTH + WAVES * row + wave
            for row in range(GROUP)
            for part in range(2)
            for wave in range(WAVES)
        ]
        spans = (picks[at : at + loop.wide.width] for at in range(0, len(picks), loop.wide.width))
        loop.store(array, group, [parts[0].shuffled(span, parts[1]) for span in spans])


def _emit_step(loop: GroupLoop, arguments: list[Any]) -> None:
    detunings, coefficients, state, own, extra, has_extra = arguments
    update, fields = _Update(loop), range(len(Coefficients._fields))
    row = Coefficients(*(update.wide.broadcast(coefficients, field) for field in fields))

    def finish(with_extra: bool, group: Group) -> None:
        flips = update.parts([total * loop.common_value for total in group.sums])
        before, size = update.load(own, group), _WIDTH * update.wide.itemsize
        detuning = update.wide.load(moved(loop.builder, detunings, group.number, size))
        if with_extra:
            lagging = update.load(extra, group)
            after, lagging = update_with_extra(before, lagging, flips, detuning, row)
            update.store(extra, group, lagging)
        else:
            after = plain_update(before, flips, detuning, row)
        update.store(own, group, after)

    with loop.builder.if_else(has_extra) as branches:
        for branch, with_extra in zip(branches, (True, False), strict=True):
            with branch:
                loop.emit(state, partial(finish, with_extra))


@intrinsic(prefer_literal=True)
def _step(_context: Any, real: Any, column: Any, code: Any, matrix: Any, arguments: Any) -> Any:
    sizes = (real, column, code)
    if not all(isinstance(each, types.IntegerLiteral) for each in sizes):
        return None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        shape = Shape(2 * WAVES, *(each.literal_value for each in sizes))
        loop = GroupLoop(builder, shape, Matrix(*cgutils.unpack_tuple(builder, values[3])))
        _emit_step(loop, cgutils.unpack_tuple(builder, values[4]))

    return types.void(*sizes, matrix, arguments), generate


@cache
def _compiled(shape: Shape, matrix: tuple[Any, ...]) -> Callable[..., None]:
    _, real, column, code = shape

    def step(arguments: tuple[Any, ...]) -> None:
        detunings, row, state, own, extra = arguments[MATRIX_ARGUMENTS:]
        vectors = (address(detunings), address(row), address(state), address(own), address(extra))
        has_extra = (row[_EXTRA_MASS] != 0,)
        _step(real, column, code, matrix_addresses(arguments), vectors + has_extra)

    step.__qualname__ = f"stored_leapfrog_{real}_{column}_{code}"  # Numba's cache goes by name
    number = numba.from_dtype(np.dtype(f"f{real}"))
    arguments = (*matrix, *[number[::1]] * 5)
    return compile_cached(step, types.void(types.Tuple(arguments)))


def bind(
    groups: Groups, values: np.ndarray, detunings: np.ndarray, row: Coefficients, dtype: np.dtype
) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None]:
    """`step(state, own, extra)`. Columns count in `state`, and padding must lead to a zero row."""
    doubled = (2 * values).astype(dtype)
    matrix = matrix_arguments(groups, doubled)
    by_wave = np.repeat(row.scale * to_whole_groups(detunings), WAVES).astype(dtype)
    fixed = (*matrix, by_wave, np.array(row, dtype))
    kernel = _compiled(Shape.of(groups, doubled, 2 * WAVES), matrix_types(matrix))
    return lambda *arguments: kernel(fixed + arguments)

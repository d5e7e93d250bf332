"""The leapfrog's step on one half of a stored matrix, on the CPU.

A row holds a few waves: their real parts, then their imaginary parts.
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
from slepc_mbl.kernels.simd import Register, Registers, both_cases, moved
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
from slepc_mbl.kernels.updates import Coefficients, WaveStep, plain_update, update_with_extra

_EXTRA_MASS = Coefficients._fields.index("extra_mass")
Pair = tuple[Register, Register]


def waves_in_a_row(dtype: np.dtype) -> int:
    """They fill a register of AVX2, since reading the indices takes as long for fewer."""
    return 16 // dtype.itemsize


class _Update:
    """Turns a group's rows into one register of real parts and one of imaginary parts, and back.

    One division then serves the whole group.
    """

    def __init__(self, loop: GroupLoop) -> None:
        self._loop, self.waves = loop, waves_in_a_row(loop.wide.dtype)
        self.wide = Registers(loop.builder, loop.wide.dtype, GROUP * self.waves)

    def parts(self, rows: list[Register]) -> Pair:
        (first, second), waves = self._loop.joined(rows, 2), self.waves
        real = [2 * waves * row + wave for row in range(GROUP) for wave in range(waves)]
        return first.shuffled(real, second), first.shuffled([at + waves for at in real], second)

    def load(self, array: Any, group: Group) -> Pair:
        return self.parts(self._loop.load(array, group))

    def store(self, array: Any, group: Group, parts: Pair) -> None:
        loop = self._loop
        picks = [
            part * self.wide.width + self.waves * row + wave
            for row in range(GROUP)
            for part in range(2)
            for wave in range(self.waves)
        ]
        spans = (picks[at : at + loop.wide.width] for at in range(0, len(picks), loop.wide.width))
        loop.store(array, group, [parts[0].shuffled(span, parts[1]) for span in spans])


def _emit_step(loop: GroupLoop, arguments: list[Any]) -> None:
    detunings, coefficients, other, own, extra, has_extra, is_centred = arguments
    update, fields = _Update(loop), len(Coefficients._fields)
    row = Coefficients(*(update.wide.broadcast(coefficients, field) for field in range(fields)))
    centre = loop.wide.broadcast(coefficients, fields)
    by_row = Registers(loop.builder, loop.wide.dtype, GROUP)

    def finish(with_extra: bool, centred: bool, group: Group) -> None:
        sums = [total * loop.common_value for total in group.sums]
        if centred:
            sums = [a - b * centre for a, b in zip(sums, loop.load(other, group), strict=True)]
        flips, before = update.parts(sums), update.load(own, group)
        place = moved(loop.builder, detunings, group.number, GROUP * by_row.itemsize)
        detuning = by_row.load(place).shuffled(np.arange(GROUP).repeat(update.waves).tolist())
        if with_extra:
            lagging = update.load(extra, group)
            after, lagging = update_with_extra(before, lagging, flips, detuning, row)
            update.store(extra, group, lagging)
        else:
            after = plain_update(before, flips, detuning, row)
        update.store(own, group, after)

    for with_extra in both_cases(loop.builder, has_extra):
        for centred in both_cases(loop.builder, is_centred):
            loop.emit(other, partial(finish, with_extra, centred))


@intrinsic(prefer_literal=True)
def _step(_context: Any, real: Any, column: Any, code: Any, matrix: Any, arguments: Any) -> Any:
    sizes = (real, column, code)
    if not all(isinstance(each, types.IntegerLiteral) for each in sizes):
        return None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        shape = Shape(
            2 * waves_in_a_row(np.dtype(f"f{real.literal_value}")),
            *(each.literal_value for each in sizes),
        )
        loop = GroupLoop(builder, shape, Matrix(*cgutils.unpack_tuple(builder, values[3])))
        _emit_step(loop, cgutils.unpack_tuple(builder, values[4]))

    return types.void(*sizes, matrix, arguments), generate


@cache
def _compiled(shape: Shape, matrix: tuple[Any, ...]) -> Callable[..., None]:
    _, real, column, code = shape

    def step(arguments: tuple[Any, ...]) -> None:
        detunings, row, other, own, extra = arguments[MATRIX_ARGUMENTS:]
        vectors = (address(detunings), address(row), address(other), address(own), address(extra))
        cases = (row[_EXTRA_MASS] != 0, row[-1] != 0)
        _step(real, column, code, matrix_addresses(arguments), vectors + cases)

    step.__qualname__ = f"stored_leapfrog_{real}_{column}_{code}"  # Numba's cache goes by name
    number = numba.from_dtype(np.dtype(f"f{real}"))
    arguments = (*matrix, *[number[::1]] * 5)
    return compile_cached(step, types.void(types.Tuple(arguments)))


def bind(
    groups: Groups, values: np.ndarray, detunings: np.ndarray, step: WaveStep, half: int
) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None]:
    """`step(other, own, extra)`. Columns count in `other`, and padding must lead to a zero row."""
    row, dtype = step.halves[half], step.dtype
    doubled = (2 * values).astype(dtype)
    matrix = matrix_arguments(groups, doubled)
    scaled = (row.scale * to_whole_groups(detunings)).astype(dtype)
    fixed = (*matrix, scaled, np.array([*row, 2 * step.centre], dtype))
    kernel = _compiled(Shape.of(groups, doubled, 2 * waves_in_a_row(dtype)), matrix_types(matrix))
    return lambda *arguments: kernel(fixed + arguments)

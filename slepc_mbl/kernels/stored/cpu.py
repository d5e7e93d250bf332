"""A step on a block, for a stored matrix on the CPU."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.arrays import address
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.simd import Register, Registers, both_cases, moved
from slepc_mbl.kernels.stored.groups import GROUP, StoredTables, to_whole_groups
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
from slepc_mbl.kernels.updates import StepKernel

_INPUT = types.Array(types.float64, 1, "C", readonly=True)


def _emit_loop(loop: GroupLoop, arguments: list[Any], subtracts: bool, adds: bool) -> None:
    diagonal, x, halo, out, extra, shift, scale, _, weight = arguments
    wide, lanes = loop.wide, loop.wide.width // loop.rows_in_wide
    by_row = Registers(loop.builder, np.dtype(float), wide.width)
    hopping = loop.common_value * wide.splat(scale)

    def detuning(entries: Any, part: int) -> Register:
        first, place = divmod(part * loop.rows_in_wide, by_row.width)
        some = by_row.load(entries, first * by_row.width) - by_row.splat(shift)
        picks = [place + entry // lanes for entry in range(wide.width)]
        return (some * by_row.splat(scale)).shuffled(picks)

    def finish(group: Group) -> None:
        entries = moved(loop.builder, diagonal, group.number, 8 * GROUP)
        own, before, addends = (loop.load(vector, group) for vector in (x, out, extra))
        results = []
        for part, total in enumerate(group.sums):
            result = total * hopping
            if subtracts:
                result -= before[part]
            if adds:
                result += addends[part] * wide.splat(weight)
            results.append(result + own[part] * detuning(entries, part))
        loop.store(out, group, results)

    loop.emit(halo, finish)


def _emit_step(loop: GroupLoop, arguments: list[Any]) -> None:
    builder, (subtract, weight) = loop.builder, arguments[-2:]
    has_weight = builder.fcmp_ordered("!=", weight, weight.type(0))
    for subtracts in both_cases(builder, subtract):
        for adds in both_cases(builder, has_weight):
            _emit_loop(loop, arguments, subtracts, adds)


@intrinsic(prefer_literal=True)
def _step(_context: Any, lanes: Any, column: Any, code: Any, matrix: Any, arguments: Any) -> Any:
    if not all(isinstance(each, types.IntegerLiteral) for each in (lanes, column, code)):
        return None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        shape = Shape(lanes.literal_value, 8, column.literal_value, code.literal_value)
        loop = GroupLoop(builder, shape, Matrix(*cgutils.unpack_tuple(builder, values[3])))
        _emit_step(loop, cgutils.unpack_tuple(builder, values[4]))

    return types.void(lanes, column, code, matrix, arguments), generate


@cache
def _compiled(shape: Shape, matrix: tuple[Any, ...]) -> Callable[..., None]:
    lanes, _, column, code = shape

    def step(arguments: tuple[Any, ...]) -> None:
        own = arguments[MATRIX_ARGUMENTS:]
        diagonal, x, halo, out, extra = own[:5]
        vectors = (address(diagonal), address(x), address(halo), address(out), address(extra))
        _step(lanes, column, code, matrix_addresses(arguments), vectors + own[5:])

    step.__qualname__ = f"stored_step_{lanes}_{column}_{code}"  # Numba's cache goes by name
    arguments = (
        *(*matrix, _INPUT),
        *(_INPUT, _INPUT, types.float64[::1], _INPUT),
        *(types.float64, types.float64, types.boolean, types.float64),
    )
    return compile_cached(step, types.void(types.Tuple(arguments)))


def bind(tables: StoredTables, lanes: int) -> StepKernel:
    """The halo holds all that is read, own rows too."""
    groups, values, diagonal = tables
    shape, matrix = Shape.of(groups, values, lanes), matrix_arguments(groups, values)
    if not shape.code:  # padding then adds the row's own entry of x, like any other
        diagonal = diagonal - values[0] * groups.padding
    kernel, fixed = _compiled(shape, matrix_types(matrix)), (*matrix, to_whole_groups(diagonal))
    return StepKernel(lambda *arguments: kernel(fixed + arguments))

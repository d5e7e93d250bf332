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
from slepc_mbl.kernels.stored.octets import OCTET, StoredTables, to_whole_octets
from slepc_mbl.kernels.stored.sums import (
    MATRIX_ARGUMENTS,
    Matrix,
    Octet,
    OctetLoop,
    Shape,
    matrix_addresses,
    matrix_arguments,
    matrix_types,
)
from slepc_mbl.kernels.updates import StepKernel

_INPUT = types.Array(types.float64, 1, "C", readonly=True)


def _emit_loop(loop: OctetLoop, arguments: list[Any], subtracts: bool, adds: bool) -> None:
    diagonal, x, halo, out, extra, shift, scale, _, weight = arguments
    wide, lanes = loop.wide, loop.wide.width // loop.rows_in_wide
    by_row = Registers(loop.builder, np.dtype(float), wide.width)
    hopping = loop.common_value * wide.splat(scale)

    def detuning(entries: Any, part: int) -> Register:
        first, place = divmod(part * loop.rows_in_wide, by_row.width)
        some = by_row.load(entries, first * by_row.width) - by_row.splat(shift)
        picks = [place + entry // lanes for entry in range(wide.width)]
        return (some * by_row.splat(scale)).shuffled(picks)

    def finish(octet: Octet) -> None:
        entries = moved(loop.builder, diagonal, octet.number, 8 * OCTET)
        own, before, addends = (loop.load(vector, octet) for vector in (x, out, extra))
        results = []
        for part, total in enumerate(octet.sums):
            result = total * hopping
            if subtracts:
                result -= before[part]
            if adds:
                result += addends[part] * wide.splat(weight)
            results.append(result + own[part] * detuning(entries, part))
        loop.store(out, octet, results)

    loop.emit(halo, finish)


def _emit_step(loop: OctetLoop, arguments: list[Any]) -> None:
    builder, (subtract, weight) = loop.builder, arguments[-2:]
    has_weight = builder.fcmp_ordered("!=", weight, weight.type(0))
    for subtracts in both_cases(builder, subtract):
        for adds in both_cases(builder, has_weight):
            _emit_loop(loop, arguments, subtracts, adds)


@intrinsic(prefer_literal=True)
def _step(
    _context: Any, lanes: Any, column: Any, code: Any, paired: Any, matrix: Any, arguments: Any
) -> Any:
    if not all(isinstance(each, types.IntegerLiteral) for each in (lanes, column, code, paired)):
        return None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        sizes = lanes.literal_value, 8, column.literal_value, code.literal_value
        shape = Shape(*sizes, bool(paired.literal_value))
        loop = OctetLoop(builder, shape, Matrix(*cgutils.unpack_tuple(builder, values[4])))
        _emit_step(loop, cgutils.unpack_tuple(builder, values[5]))

    return types.void(lanes, column, code, paired, matrix, arguments), generate


@cache
def _compiled(shape: Shape, matrix: tuple[Any, ...]) -> Callable[..., None]:
    lanes, _, column, code, paired = map(int, shape)

    def step(arguments: tuple[Any, ...]) -> None:
        own = arguments[MATRIX_ARGUMENTS:]
        diagonal, x, halo, out, extra = own[:5]
        vectors = (address(diagonal), address(x), address(halo), address(out), address(extra))
        _step(lanes, column, code, paired, matrix_addresses(arguments), vectors + own[5:])

    step.__qualname__ = f"stored_step_{lanes}_{column}_{code}_{paired}"  # the cache goes by name
    arguments = (
        *(*matrix, _INPUT),
        *(_INPUT, _INPUT, types.float64[::1], _INPUT),
        *(types.float64, types.float64, types.boolean, types.float64),
    )
    return compile_cached(step, types.void(types.Tuple(arguments)))


def bind(tables: StoredTables, lanes: int) -> StepKernel:
    """The halo holds all that is read, own rows too."""
    octets, values, diagonal = tables
    shape, matrix = Shape.of(octets, values, lanes), matrix_arguments(octets, values)
    if not shape.code:  # padding then adds the row's own entry of x, like any other
        diagonal = diagonal - values[0] * octets.padding
    kernel, fixed = _compiled(shape, matrix_types(matrix)), (*matrix, to_whole_octets(diagonal))
    return StepKernel(lambda *arguments: kernel(fixed + arguments))

"""A step on a block, for a stored matrix on the CPU."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.arrays import address
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.stored.groups import StoredTables
from slepc_mbl.kernels.stored.sums import GroupCode, Shape

_INPUT = types.Array(types.float64, 1, "C", readonly=True)


def _emit_step(builder: Any, shape: Shape, arguments: list[Any]) -> None:
    rows, *for_sums, diagonal, x, out, extra, shift, scale, subtract, weight = arguments
    group = GroupCode(builder, shape, rows)
    registers = group.registers
    products = [
        total
        + (registers.broadcast(group.at(diagonal, row, lanes=1)) - registers.splat(shift))
        * registers.load(group.at(x, row))
        for row, total in zip(group.rows, group.sums(*for_sums), strict=True)
    ]

    def store(subtracts: bool, adds: bool) -> None:
        results = []
        for row, product in zip(group.rows, products, strict=True):
            result = product * registers.splat(scale)
            if subtracts:
                result -= registers.load(group.at(out, row))
            if adds:
                result += registers.load(group.at(extra, row)) * registers.splat(weight)
            results.append(result)
        for row, result in zip(group.rows, results, strict=True):  # last, as a row may repeat
            result.store(group.at(out, row))

    has_weight = builder.fcmp_ordered("!=", weight, weight.type(0))
    with builder.if_else(subtract) as by_subtract:
        for outer, subtracts in zip(by_subtract, (True, False), strict=True):
            with outer, builder.if_else(has_weight) as by_weight:
                for inner, adds in zip(by_weight, (True, False), strict=True):
                    with inner:
                        store(subtracts, adds)


@intrinsic(prefer_literal=True)
def _step_group(_context: Any, lanes: Any, column: Any, code: Any, arguments: Any) -> Any:
    if not all(isinstance(each, types.IntegerLiteral) for each in (lanes, column, code)):
        return None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        shape = Shape(lanes.literal_value, 8, column.literal_value, code.literal_value)
        _emit_step(builder, shape, cgutils.unpack_tuple(builder, values[3]))

    return types.void(lanes, column, code, arguments), generate


@cache
def _compiled(shape: Shape, code_type: np.dtype) -> Callable[..., None]:
    lanes, _, column, code = shape

    def step(arguments: tuple[Any, ...]) -> None:
        rows, starts, columns, codes, values, diagonal, x, halo, out, extra = arguments[:10]
        shared = (address(values), address(halo), address(diagonal), address(x), address(out))
        for group in range(len(rows)):
            own = (
                address(rows) + group * rows.strides[0],
                address(columns) + starts[group] * columns.strides[0],
                address(codes) + starts[group] * codes.strides[0],
                starts[group + 1] - starts[group],
            )
            _step_group(lanes, column, code, own + shared + (address(extra),) + arguments[10:])

    step.__qualname__ = f"stored_step_{lanes}_{column}_{code}"  # Numba's cache goes by name
    indices = (numba.from_dtype(each)[:, ::1] for each in (np.dtype(f"u{column}"), code_type))
    arguments = (
        *(types.int32[:, ::1], types.int64[::1], *indices, _INPUT, _INPUT),
        *(_INPUT, _INPUT, types.float64[::1], _INPUT),
        *(types.float64, types.float64, types.boolean, types.float64),
    )
    return compile_cached(step, types.void(types.Tuple(arguments)))


def bind(tables: StoredTables, lanes: int) -> Callable[..., None]:
    """The same call as the chain's kernels take. The halo holds all that is read, own rows too."""
    groups, values, diagonal = tables
    kernel = _compiled(Shape.of(groups, values, lanes), groups.codes.dtype)
    fixed = (*groups, values, diagonal)
    return lambda *arguments: kernel(fixed + arguments)

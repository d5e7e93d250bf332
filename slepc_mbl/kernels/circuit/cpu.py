"""A circuit's stages on the CPU. A row of a block is one register.

Kicks go as a fast Walsh–Hadamard transform does: three sites at a time in eight registers, and
depth first, so that all but the last pass or two find their rows in a cache.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.arrays import add_multiple, address, aligned_copy, aligned_zeros
from slepc_mbl.kernels.circuit.stages import Gate, Stage
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.simd import FACTOR_BYTES, INT, Registers, complex_factors, integer_at, moved
from slepc_mbl.kernels.updates import LANES

_SITES_IN_A_PASS = 3
_CACHED_ROWS = 512  # with their phases, they fill three quarters of the L1 cache
_ROW_BYTES = 8 * LANES
_REALS = types.float64[::1]


def _emit_pass(builder: Any, bits: int, phased: bool, arguments: list[Any]) -> None:
    x, phases, rows, stride, factors = arguments
    registers = Registers(builder, np.dtype(float), LANES)
    tangents = [registers.broadcast(factors, site) for site in range(bits)]
    scale = registers.broadcast(factors, _SITES_IN_A_PASS)
    with cgutils.for_range(builder, builder.lshr(rows, INT(bits))) as loop:
        low = builder.and_(loop.index, builder.sub(stride, INT(1)))
        first = builder.add(low, builder.shl(builder.sub(loop.index, low), INT(bits)))
        places = [moved(builder, first, stride, member) for member in range(1 << bits)]
        values = [registers.load(moved(builder, x, place, _ROW_BYTES)) for place in places]
        for member, value in enumerate(values if phased else ()):
            phase = moved(builder, phases, places[member], 16)
            turned = value.shuffled([1, 0, 3, 2]) * registers.constant([-1, 1, -1, 1])
            values[member] = value * registers.broadcast(phase) + turned * registers.broadcast(
                phase, 1
            )
        for site, tangent in enumerate(tangents):
            for down in (member for member in range(1 << bits) if not member >> site & 1):
                a, b = values[down], values[up := down | 1 << site]
                values[down], values[up] = a - tangent * b, b + tangent * a
        for place, value in zip(places, values, strict=True):
            (value * scale if bits else value).store(moved(builder, x, place, _ROW_BYTES))


@intrinsic(prefer_literal=True)
def _pass(_context: Any, bits: Any, phased: Any, arguments: Any) -> Any:
    if not all(isinstance(each, types.IntegerLiteral) for each in (bits, phased)):
        return None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        unpacked = cgutils.unpack_tuple(builder, values[2])
        _emit_pass(builder, bits.literal_value, bool(phased.literal_value), unpacked)

    return types.void(bits, phased, arguments), generate


def _kicks(phases: np.ndarray, factors: np.ndarray, sites: int, x: np.ndarray) -> None:
    rows = len(x) // LANES
    for first in range(0, rows, _CACHED_ROWS):
        stop = min(first + _CACHED_ROWS, rows)
        for number in range(len(factors)):
            lowest = _SITES_IN_A_PASS * number
            bits = min(_SITES_IN_A_PASS, sites - lowest)
            if stop % (1 << lowest + bits):  # this pass waits for further rows
                break
            start = min(first, stop - (1 << lowest + bits))
            where = address(x) + _ROW_BYTES * start, address(phases) + 16 * start
            arguments = where + (stop - start, 1 << lowest, address(factors[number]))  # noqa: RUF005
            if number == 0 and len(phases) and bits == 3:
                _pass(3, 1, arguments)
                continue
            if number == 0 and len(phases):
                _pass(0, 1, arguments)
            if bits == 3:
                _pass(3, 0, arguments)
            elif bits == 2:
                _pass(2, 0, arguments)
            elif bits == 1:
                _pass(1, 0, arguments)


@intrinsic(prefer_literal=True)
def _mix(_context: Any, size: Any, arguments: Any) -> Any:
    if not isinstance(size, types.IntegerLiteral):
        return None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        x, rows, codes, matrices, sets = cgutils.unpack_tuple(builder, values[1])
        registers, count = Registers(builder, np.dtype(float), LANES), size.literal_value
        with cgutils.for_range(builder, sets) as loop:
            own, code = (
                moved(builder, rows, loop.index, 4 * count),
                integer_at(builder, codes, loop.index, 4),
            )
            matrix = moved(builder, matrices, code, FACTOR_BYTES * count**2)
            places = [
                moved(builder, x, integer_at(builder, own, k, 4), _ROW_BYTES) for k in range(count)
            ]
            before = [*map(registers.load, places)]
            for row, place in enumerate(places):
                total = None
                for entry, value in enumerate(before, count * row):
                    total = value.times_complex(moved(builder, matrix, entry, FACTOR_BYTES), total)
                assert total is not None
                total.store(place)

    return types.void(size, arguments), generate


def _gate(rows: np.ndarray, codes: np.ndarray, matrices: np.ndarray, x: np.ndarray) -> None:
    arguments = address(x), address(rows), address(codes), address(matrices), len(rows)
    if rows.shape[1] == 2:
        _mix(2, arguments)
    else:
        _mix(4, arguments)


@cache
def _compiled(function: Callable[..., None], *arguments: Any) -> Callable[..., None]:
    return compile_cached(function, types.void(*arguments, _REALS))


def _bound(stage: Stage) -> Callable[[np.ndarray], None]:
    if isinstance(stage, Gate):
        kernel = _compiled(_gate, types.uint32[:, ::1], types.uint32[::1], _REALS)
        factors = aligned_copy(complex_factors(stage.matrices), float)
        return partial(kernel, stage.rows, stage.codes, factors)
    kernel = _compiled(_kicks, _REALS, types.float64[:, ::1], types.int64)
    return partial(
        kernel, stage.phases.view(float), stage.passes(_SITES_IN_A_PASS), len(stage.sines)
    )


class Periods:
    """A circuit's stages, bound to their kernels."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._kernels = [*map(_bound, stages)]

    @staticmethod
    def zeros(rows: int) -> Any:
        """A block."""
        return aligned_zeros(LANES * rows)

    def run(self, block: Any, weights: np.ndarray, sums: Any = None) -> None:
        """For each weight, add the block to any sums with it, and then take a period."""
        for weight in weights.tolist():
            if weight and sums is not None:
                add_multiple(sums, weight, block)
            for kernel in self._kernels:
                kernel(block)

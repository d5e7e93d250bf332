"""The leapfrog's step on one half of a stored matrix, on the CPU.

A row holds a few waves: their real parts, then their imaginary parts.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.arrays import address
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.simd import Register, Registers, both_cases, moved
from slepc_mbl.kernels.stored.octets import OCTET, Octets, to_whole_octets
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
from slepc_mbl.kernels.updates import Coefficients, WaveStep, update_in_place

_EXTRA_MASS = Coefficients._fields.index("extra_mass")
Pair = tuple[Register, Register]


def waves_in_a_row(dtype: np.dtype) -> int:
    """They fill a register of AVX2, since reading the indices takes as long for fewer."""
    return 16 // dtype.itemsize


def _parts(loop: OctetLoop, rows: list[Register]) -> Pair:
    """An octet's real parts, and its imaginary parts. One division then serves the whole octet."""
    (first, second), waves = loop.joined(rows, 2), waves_in_a_row(loop.wide.dtype)
    real = [2 * waves * row + wave for row in range(OCTET) for wave in range(waves)]
    return first.shuffled(real, second), first.shuffled([at + waves for at in real], second)


class _OctetAt(NamedTuple):
    loop: OctetLoop
    start: Any
    octet: Octet

    def load(self) -> Pair:
        return _parts(self.loop, self.loop.load(self.start, self.octet))

    def store(self, parts: Pair) -> None:
        width, waves = self.loop.wide.width, waves_in_a_row(self.loop.wide.dtype)
        picks = [
            (part * OCTET + row) * waves + wave
            for row, part, wave in product(range(OCTET), range(2), range(waves))
        ]
        spans = (picks[at : at + width] for at in range(0, len(picks), width))
        rows = [parts[0].shuffled(span, parts[1]) for span in spans]
        self.loop.store(self.start, self.octet, rows)


def _emit_step(loop: OctetLoop, arguments: list[Any]) -> None:
    detunings, coefficients, other, *starts, has_extra, is_apart, is_centred = arguments
    dtype, fields = loop.wide.dtype, len(Coefficients._fields)
    waves, by_row = waves_in_a_row(dtype), Registers(loop.builder, dtype, OCTET)
    wide = Registers(loop.builder, dtype, OCTET * waves)
    row = Coefficients(*(wide.broadcast(coefficients, field) for field in range(fields)))
    centre = loop.wide.broadcast(coefficients, fields)

    def finish(with_extra: bool, kept_apart: bool, centred: bool, octet: Octet) -> None:
        sums = [total * loop.common_value for total in octet.sums]
        if centred:
            sums = [a - b * centre for a, b in zip(sums, loop.load(other, octet), strict=True)]
        place = moved(loop.builder, detunings, octet.number, OCTET * by_row.itemsize)
        detuning = by_row.load(place).shuffled(np.arange(OCTET).repeat(waves).tolist())
        own, extra, read = (_OctetAt(loop, start, octet) for start in starts)
        places = own, extra if with_extra else None, read if kept_apart else None
        update_in_place(*places, _parts(loop, sums), detuning, row)

    for with_extra in both_cases(loop.builder, has_extra):
        for kept_apart in both_cases(loop.builder, is_apart):
            for centred in both_cases(loop.builder, is_centred):
                loop.emit(other, partial(finish, with_extra, kept_apart, centred))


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
        loop = OctetLoop(builder, shape, Matrix(*cgutils.unpack_tuple(builder, values[3])))
        _emit_step(loop, cgutils.unpack_tuple(builder, values[4]))

    return types.void(*sizes, matrix, arguments), generate


@cache
def _compiled(shape: Shape, matrix: tuple[Any, ...]) -> Callable[..., None]:
    _, real, column, code, _ = shape

    def step(arguments: tuple[Any, ...]) -> None:
        detunings, rows, other, own, extra, read, time = arguments[MATRIX_ARGUMENTS:]
        row = rows[time % len(rows)]
        tables = address(detunings), address(row)
        vectors = address(other), address(own), address(extra), address(read)
        cases = row[_EXTRA_MASS] != 0, address(own) != address(read), row[-1] != 0
        _step(real, column, code, matrix_addresses(arguments), tables + vectors + cases)

    step.__qualname__ = f"stored_leapfrog_{real}_{column}_{code}"  # Numba's cache goes by name
    number = numba.from_dtype(np.dtype(f"f{real}"))
    arguments = (*matrix, number[::1], number[:, ::1], *[number[::1]] * 4, types.int64)
    return compile_cached(step, types.void(types.Tuple(arguments)))


def bind(
    octets: Octets, values: np.ndarray, detunings: np.ndarray, step: WaveStep, half: int
) -> Callable[..., None]:
    """`step(other, own, extra, read, time)`, where the other half reads our rows from `read`.

    Columns count in `other`, and padding must lead to a zero row.
    """
    row, dtype = step.halves[half], step.dtype
    doubled = (2 * values).astype(dtype)
    matrix = matrix_arguments(octets, doubled)
    scaled = (row.scale * to_whole_octets(detunings)).astype(dtype)
    rows = [[*each, 2 * step.centre] for each in step.cycle[half::2]]
    fixed = (*matrix, scaled, np.array(rows, dtype))
    kernel = _compiled(Shape.of(octets, doubled, 2 * waves_in_a_row(dtype)), matrix_types(matrix))
    return lambda *arguments: kernel(fixed + arguments)

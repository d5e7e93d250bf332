"""Chebyshev steps. Each lane takes all of them before the next lane, and so stays in the cache."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.arrays import address, aligned_copy, aligned_zeros, copy_vectors
from slepc_mbl.kernels.flips.sums import Entries, line_registers, line_sums, matrix_arguments
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.simd import both_cases, opaque

_DOUBLE = np.dtype(float)
_STAGGER = 168  # entries between the vectors, so that their rows don't share places in the cache


def _emit_step(builder: Any, arguments: list[Any]) -> None:
    registers, vectors = line_registers(builder, _DOUBLE), arguments[5:9]
    shift, scale, subtracted, weight = map(registers.splat, arguments[9:])
    has_weight = builder.fcmp_ordered("!=", arguments[-1], arguments[-1].type(0))
    for first, sums in line_sums(registers, arguments[:5], vectors[1]):
        places = [opaque(builder, builder.add(each, first)) for each in vectors]
        for adds in both_cases(builder, has_weight):
            for line, total in enumerate(sums):
                at = line * registers.width
                energy, own, before, addend = (registers.load(each, at) for each in places)
                result = (total + (energy - shift) * own) * scale - before * subtracted
                (result + addend * weight if adds else result).store(places[2], at)


@intrinsic
def _step(_context: Any, arguments: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        _emit_step(builder, cgutils.unpack_tuple(builder, values[0]))

    return types.void(arguments), generate


def _steps(arguments: tuple[Any, ...]) -> None:
    flips, values, plain, diagonal, first, second, extra, weights = arguments[:8]
    matrix = address(flips), address(values), plain, len(flips), len(diagonal), address(diagonal)
    x, out = address(first), address(second)
    for weight in weights:
        _step(matrix + (x, out, address(extra)) + arguments[8:] + (weight,))  # noqa: RUF005
        x, out = out, x


@cache
def _compiled() -> Callable[..., None]:
    doubles = types.float64[::1]
    arguments = types.int64[::1], doubles, types.int64, *[doubles] * 5, *[types.float64] * 3
    return compile_cached(_steps, types.void(types.Tuple(arguments)))


def bind(entries: Entries, diagonal: np.ndarray, lanes: int) -> Callable[..., None]:
    """As `StepKernel.steps`."""
    matrix, rows = (
        (*matrix_arguments(entries, _DOUBLE), aligned_copy(diagonal, float)),
        len(diagonal),
    )

    def steps(x: Any, _halo: Any, out: Any, extra: Any, *step: Any) -> None:
        *numbers, weight, further = step
        weights, size = np.append(weight, further), lanes * rows + _STAGGER
        scratch = aligned_zeros(3 * size).reshape(3, size)
        apart = [each[:-_STAGGER].reshape(lanes, rows) for each in scratch]
        blocks = [each.reshape(rows, lanes).T for each in (x, out, extra)[: 2 + int(weights.any())]]
        for block, copy in zip(blocks, apart, strict=False):
            copy_vectors(block, copy)
        for vectors in zip(*apart, strict=True):
            _compiled()((*matrix, *vectors, weights, *map(float, numbers)))
        for block, copy in zip(blocks[:2], apart, strict=False):
            copy_vectors(copy, block)

    return steps

"""Chebyshev steps. Each lane takes all of them before the next lane, and so stays in the cache."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.arrays import address, aligned_zeros, copy_vectors
from slepc_mbl.kernels.flips.sums import Entries, line_registers, line_sums, matrix_arguments
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.simd import Register, both_cases, opaque

_DOUBLE = np.dtype(float)
_STAGGER = 168  # entries between the vectors, so that their rows don't share places in the cache


def _emit_step(builder: Any, arguments: list[Any]) -> None:
    registers, (is_bare, detunings, x, *others) = line_registers(builder, _DOUBLE), arguments[5:10]
    scale, weight = map(registers.splat, arguments[10:])
    has_weight = builder.fcmp_ordered("!=", arguments[-1], arguments[-1].type(0))

    def diagonal_term(first: Any, at: int) -> Register:
        detuning, own = (registers.load(builder.add(each, first), at) for each in (detunings, x))
        return detuning * own

    for bare in both_cases(builder, is_bare):
        for first, sums in line_sums(registers, arguments[:5], x, diagonal_term, bare):
            out, extra = (opaque(builder, builder.add(each, first)) for each in others)
            for adds in both_cases(builder, has_weight):
                for line, total in enumerate(sums):
                    at = line * registers.width
                    result = total * scale - registers.load(out, at)
                    (result + registers.load(extra, at) * weight if adds else result).store(out, at)


@intrinsic
def _step(_context: Any, arguments: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        _emit_step(builder, cgutils.unpack_tuple(builder, values[0]))

    return types.void(arguments), generate


def _steps(arguments: tuple[Any, ...]) -> None:
    flips, values, plain, bare, detunings, first, second, extra, scale, weights = arguments
    matrix = address(flips), address(values), plain, len(flips), len(detunings), bare
    x, out = address(first), address(second)
    for weight in weights:
        _step(matrix + (address(detunings), x, out, address(extra), scale, weight))  # noqa: RUF005
        x, out = out, x


@cache
def _compiled() -> Callable[..., None]:
    doubles = types.float64[::1]
    matrix = types.int64[::1], doubles, types.int64, types.boolean
    arguments = *matrix, *[doubles] * 4, types.float64, doubles
    return compile_cached(_steps, types.void(types.Tuple(arguments)))


def bind(entries: Entries, diagonal: np.ndarray, lanes: int) -> Callable[..., None]:
    """As `StepKernel.steps`. In units of a uniform transverse field, sums are a fifth quicker."""
    (flips, values, plain), rows = matrix_arguments(entries, _DOUBLE), len(diagonal)
    bare = bool(values[0] and not np.ptp(values.reshape(len(flips), -1)[:plain]))
    unit = float(values[0]) if bare else 1.0
    values /= unit

    def steps(x: Any, _halo: Any, out: Any, extra: Any, *step: Any) -> None:
        shift, scale, _, weight, further = step
        weights, size = np.append(weight, further), lanes * rows + _STAGGER
        scratch = aligned_zeros(3 * size + rows)
        apart = [each[:-_STAGGER].reshape(lanes, rows) for each in scratch[:-rows].reshape(3, size)]
        detunings = np.divide(diagonal - shift, unit, out=scratch[-rows:])
        blocks = [each.reshape(rows, lanes).T for each in (x, out, extra)[: 2 + int(weights.any())]]
        for block, copy in zip(blocks, apart, strict=False):
            copy_vectors(block, copy)
        for vectors in zip(*apart, strict=True):
            _compiled()((flips, values, plain, bare, detunings, *vectors, scale * unit, weights))
        for block, copy in zip(blocks[:2], apart, strict=False):
            copy_vectors(copy, block)

    return steps

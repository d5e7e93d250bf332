"""The chain's product and Chebyshev step on the CPU, for one vector or a block of four."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable

from slepc_mbl.kernels.arrays import address
from slepc_mbl.kernels.chain.row import step_entry
from slepc_mbl.kernels.chain.tables import (
    CLOSING,
    END_SPINS,
    FIRST_WORD,
    HIGH,
    HIGH_COUNT,
    LENGTH,
    SPLIT,
    START,
    Tables,
)
from slepc_mbl.kernels.chain.tile import TILE_BITS, step_tile
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.simd import register_bytes
from slepc_mbl.kernels.updates import StepKernel

_MOST_ROWS_FOR_WIDE = 10_000  # beyond the caches, wide registers gain nothing
_INPUT = types.Array(types.float64, 1, "C", readonly=True)
_ARGUMENT_TYPES = (
    *(types.int64[:, ::1], types.float64[::1], types.int64[::1], types.int64[::1]),
    *(types.float64[:, ::1], types.int64, types.boolean),
    *(_INPUT, _INPUT, types.float64[::1], _INPUT),
    *(types.float64, types.float64, types.boolean, types.float64),
)


@register_jitable
def _source_address(x: np.int64, size: int, halo: np.ndarray, entry: int) -> np.int64:
    if entry < size:
        return x + 8 * entry
    return address(halo) + 8 * (entry - size)


@numba.njit(inline="always")
def _step_by_tiles(
    lanes: int, width: int, arguments: tuple[Any, ...], x: np.int64, out: np.int64, weight: float
) -> None:
    segments, segment_diagonal, low_words, low_rank, low_diagonal, low_bits = arguments[:6]
    periodic, entries, halo, _, extra, shift, scale, subtract, _ = arguments[6:]
    size = entries.size
    high_sources = np.empty(segments.shape[1], dtype=np.int64)
    for segment in range(len(segments)):
        high_count = segments[segment, HIGH_COUNT]
        for bond in range(high_count):
            high_sources[bond] = _source_address(
                x, size, halo, segments[segment, HIGH + bond] * lanes
            )
        first_word, ends = segments[segment, FIRST_WORD], segments[segment, END_SPINS]
        own = 8 * lanes * segments[segment, START]
        shared = (
            low_bits,
            ends,
            periodic,
            address(low_rank),
            address(high_sources),
            high_count,
            _source_address(x, size, halo, segments[segment, SPLIT] * lanes),
            _source_address(x, size, halo, segments[segment, CLOSING] * lanes),
            address(low_diagonal) + 8 * (ends * low_words.size + first_word),
            x + own,
            out + own,
            address(extra) + own,
            segment_diagonal[segment] - shift,
            scale,
            subtract,
            weight,
        )
        position, length = 0, segments[segment, LENGTH]
        while position < length:
            word = low_words[np.uint64(first_word + position)]
            position += step_tile(lanes, width, (word, position) + shared)  # noqa: RUF005


@numba.njit(inline="always")
def _steps(lanes: int, width: int, arguments: tuple[Any, ...]) -> None:
    """The last argument has the weights of further steps, in which x and out change places."""
    x, out, weight = address(arguments[7]), address(arguments[9]), arguments[14]
    further = arguments[15]
    for step in range(len(further) + 1):
        if step:
            x, out, weight = out, x, further[step - 1]
        _step_by_tiles(lanes, width, arguments[:15], x, out, weight)


# One function for each kernel, since Numba's cache is indexed by function.
def _one_lane(arguments: tuple[Any, ...]) -> None:
    _steps(1, 4, arguments)


def _two_lanes(arguments: tuple[Any, ...]) -> None:
    _steps(2, 4, arguments)


def _four_lanes(arguments: tuple[Any, ...]) -> None:
    _steps(4, 4, arguments)


def _four_lanes_wide(arguments: tuple[Any, ...]) -> None:
    _steps(4, 8, arguments)


@register_jitable(_nrt=False)  # counting references to the arrays would take most of the time
def _each_entry(arguments: tuple[Any, ...]) -> None:
    lanes, segments = arguments[:2]
    for segment in range(len(segments)):
        for entry in range(segments[segment, LENGTH] * lanes):
            step_entry(*(arguments[1:] + (lanes, segment, entry)))  # noqa: RUF005


def _step_by_rows(arguments: tuple[Any, ...]) -> None:
    """For chains too short to have tiles. The first argument is the number of lanes."""
    _each_entry(arguments)


@cache
def _compiled(function: Callable[..., None], *leading: Any) -> Callable[..., None]:
    further = () if leading else (types.float64[::1],)
    return compile_cached(function, types.void(types.Tuple((*leading, *_ARGUMENT_TYPES, *further))))


def _tile_kernel(tables: Tables, lanes: int) -> Callable[..., None]:
    wide = register_bytes() == 64 and tables.segments[:, LENGTH].sum() <= _MOST_ROWS_FOR_WIDE
    four_lanes = _four_lanes_wide if wide else _four_lanes
    return _compiled({1: _one_lane, 2: _two_lanes, 4: four_lanes}[lanes])


def bind(tables: Tables, lanes: int) -> StepKernel:
    fixed: tuple[Any, ...] = tuple(tables)
    if tables.low_bits <= TILE_BITS:
        by_rows, fixed = _compiled(_step_by_rows, types.int64), (lanes, *fixed)
        return StepKernel(lambda *arguments: by_rows(fixed + arguments))
    kernel, no_further = _tile_kernel(tables, lanes), (np.empty(0),)
    return StepKernel(
        lambda *arguments: kernel(fixed + arguments + no_further),
        lambda *arguments: kernel(fixed + arguments),
    )

"""The leapfrog's steps for a chain, on the CPU."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.arrays import add_scaled, address, aligned_copy, aligned_zeros
from slepc_mbl.kernels.chain.halves import FIRST_LINE, LINE_COUNT, OWN, PAIRS, Halves, Shape
from slepc_mbl.kernels.chain.panel import Arguments, PanelEmitter, scratch_size
from slepc_mbl.kernels.chain.tables import Tables
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.updates import Coefficients, WaveStep

_EXTRA_MASS = Coefficients._fields.index("extra_mass")
_LARGE = 2_500_000  # bytes in both halves, from which it pays to prefetch the updated lines


@intrinsic(prefer_literal=True)
def _update_panel(
    _context: Any,
    low_bits: Any,
    bipartite: Any,
    itemsize: Any,
    width: Any,
    large: Any,
    arguments: Any,
) -> Any:
    literals = (low_bits, bipartite, itemsize, width, large)
    if not all(isinstance(each, types.Literal) for each in literals):
        return None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        args = Arguments(*cgutils.unpack_tuple(builder, values[-1]))
        shape = Shape(*(each.literal_value for each in literals[:-1]))
        PanelEmitter(builder, args, shape, bool(large.literal_value)).emit()

    return types.void(*literals, arguments), generate


@cache
def _compiled(shape: Shape, is_large: bool) -> Callable[..., None]:
    low_bits, bipartite, itemsize, width, large = map(int, (*shape, is_large))

    def steps(arguments: tuple[Any, ...]) -> None:
        panels, lines, low_diagonal, offsets, coefficients, scratch, periodic = arguments[:7]
        own_starts, extra_start, to_sums, extra_sums_start = arguments[7:11]
        state, sums, first, weights = arguments[11:]
        for step, weight in enumerate(weights, first):
            half, turn = step % 2, step % len(coefficients)
            with_extra = coefficients[half, _EXTRA_MASS] != 0
            for panel in range(panels.shape[1]):
                addresses = (
                    address(panels) + half * panels.strides[0] + panel * panels.strides[1],
                    address(lines) + half * lines.strides[0],
                    address(state),
                    address(state) + itemsize * own_starts[half],
                    address(state) + itemsize * extra_start,
                    address(low_diagonal) + half * low_diagonal.strides[0],
                    address(offsets) + half * offsets.strides[0],
                    address(coefficients) + turn * coefficients.strides[0],
                    address(scratch),
                    lines.strides[1],
                    low_diagonal.strides[1],
                    periodic,
                    with_extra,
                    own_starts[half] != 0,
                )
                _update_panel(low_bits, bipartite, itemsize, width, large, addresses)
                if weight:  # now, while the panel is in the cache
                    row = panels[half, panel]
                    own = 2 * width * np.int64(lines[half, row[FIRST_LINE], OWN])
                    size, total = 2 * width * row[PAIRS] * row[LINE_COUNT], own + to_sums[half]
                    add_scaled(sums[total:], weight, state[own_starts[half] + own :][:size])
                    if with_extra:
                        extra = state[extra_start + own :][:size]
                        add_scaled(sums[extra_sums_start + total :], weight, extra)

    # Numba's cache goes by name.
    steps.__qualname__ = f"leapfrog_{low_bits}_{bipartite}_{itemsize}_{width}_{large}"
    real = numba.from_dtype(np.dtype(f"f{itemsize}"))
    tables = (*[types.int32[:, :, ::1]] * 2, real[:, :, ::1], *[real[:, ::1]] * 2, real[::1])
    places, doubles = (types.int64[::1], types.int64) * 2, types.float64[::1]
    arguments = (*tables, types.boolean, *places, real[::1], doubles, types.int64, doubles)
    return compile_cached(steps, types.void(types.Tuple(arguments)))


def bind(halves: Halves, tables: Tables, step: WaveStep, own_start: int) -> Callable[..., None]:
    """`steps(state, sums, first, weights)`. Even steps update half 0, and odd ones half 1.

    Each adds to the sums with its weight. Those hold our own lines alone. The lines of half 0 are
    updated from `own_start` on.
    """
    first, second = map(halves.owned_entries, (0, 1))
    detunings, dtype = tables.segment_diagonal[halves.order] - step.shift, step.dtype
    scales = [row.scale for row in step.halves]
    fixed = (
        halves.panels,
        halves.lines,
        aligned_copy(np.multiply.outer(scales, halves.low_diagonal(tables)), dtype),
        np.outer(scales, detunings).astype(dtype),
        np.array(step.cycle, dtype),
        aligned_zeros(scratch_size(halves.shape), dtype),
        tables.periodic,
        np.array([own_start, 0]),
        halves.entries,
        np.array([-first.start, first.stop - first.start - second.start]),
        first.stop - first.start + second.stop - second.start,
    )
    kernel = _compiled(halves.shape, halves.entries * dtype.itemsize > _LARGE)
    return lambda *arguments: kernel(fixed + arguments)

"""CUDA kernels for the block solver's basis: one array that holds column after column.

A thread works on LANES columns at a time, so that each value that it loads serves them all.
"""

from __future__ import annotations

from typing import Any

from numba import cuda

from slepc_mbl.kernels.cuda.plan import DOUBLES, Plan, first_task, grid_for, task_stride
from slepc_mbl.kernels.updates import LANES

THREADS_TO_FILL_A_GPU = 1 << 19


@cuda.jit
def move_block(rows: int, basis: Any, block: Any, first: int, into_block: bool) -> None:
    row = first_task()
    while row < rows:
        for lane in range(LANES):
            if into_block:
                block[row * LANES + lane] = basis[(first + lane) * rows + row]
            else:
                basis[(first + lane) * rows + row] = block[row * LANES + lane]
        row += task_stride()


@cuda.jit(device=True, inline="always")
def _store(target: Any, place: int, stride: int, count: int, values: Any) -> None:
    for lane in range(LANES):
        if lane < count:
            target[place + lane * stride] = values[lane]


@cuda.jit
def partial_products(
    rows: int, basis: Any, partial: Any, count: int, first: int, others: int, parts: int
) -> None:
    """partial[s, i, j] ← column i times column first + j, over the rows s, s + parts, …"""
    panels, last = (others + LANES - 1) // LANES, (first + others - 1) * rows
    task = first_task()
    while task < count * panels * parts:
        tile, part = task // parts, task % parts
        column, other = tile // panels, tile % panels * LANES
        start = (first + other) * rows
        a = b = c = d = 0.0
        row = part
        while row < rows:
            value = basis[column * rows + row]
            a += value * basis[start + row]
            b += value * basis[min(start + rows, last) + row]
            c += value * basis[min(start + 2 * rows, last) + row]
            d += value * basis[min(start + 3 * rows, last) + row]
            row += parts
        _store(partial, (part * count + column) * others + other, 1, others - other, (a, b, c, d))
        task += task_stride()


@cuda.jit
def add_parts(partial: Any, totals: Any) -> None:
    entry = first_task()
    while entry < totals.size:
        total, place = 0.0, entry
        while place < partial.size:
            total += partial[place]
            place += totals.size
        totals[entry] = total
        entry += task_stride()


@cuda.jit
def combine(rows: int, basis: Any, weights: Any, inputs: int, outputs: int, first: int) -> None:
    """Column first + j ← Σ_i weights[i, j] column i. The weights are padded to whole panels."""
    panels = (outputs + LANES - 1) // LANES
    task = first_task()
    while task < panels * rows:
        output, row = task // rows * LANES, task % rows
        a = b = c = d = 0.0
        for column in range(inputs):
            value, place = basis[column * rows + row], column * panels * LANES + output
            a += value * weights[place]
            b += value * weights[place + 1]
            c += value * weights[place + 2]
            d += value * weights[place + 3]
        _store(basis, (first + output) * rows + row, rows, outputs - output, (a, b, c, d))
        task += task_stride()


def plans(rows: int) -> tuple[Plan, Plan, Plan, Plan]:
    """Of the four kernels, in the order above."""
    grid, pair = grid_for(max(rows, THREADS_TO_FILL_A_GPU)), (DOUBLES, DOUBLES)
    return (
        Plan(move_block, grid_for(rows), (rows,), pair, (int, bool)),
        Plan(partial_products, grid, (rows,), pair, (int, int, int, int)),
        Plan(add_parts, grid, (), pair, ()),
        Plan(combine, grid, (rows,), pair, (int, int, int)),
    )

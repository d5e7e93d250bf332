"""A stored matrix's CUDA kernels. Adjacent threads take adjacent entries."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numba import cuda

from slepc_mbl.kernels.cuda.plan import (
    Plan,
    coefficients_in,
    first_task,
    grid_for,
    leapfrog_plan,
    step_plan,
    task_stride,
    update_entry,
)
from slepc_mbl.kernels.stored.groups import GROUP, StoredTables
from slepc_mbl.kernels.updates import WaveStep


@cuda.jit(device=True, inline="always")
def _hop(matrix: Any, halo: Any, row: int, lanes: int, lane: int) -> Any:
    """A row's off-diagonal entries, times a real or complex vector."""
    starts, run_columns, run_codes, columns, codes, values = matrix
    group, member, total = row // GROUP, row % GROUP, 0.0
    for run in range(starts[group, 0], starts[group + 1, 0]):
        source = np.int64(run_columns[run]) + member
        total += values[run_codes[run]] * halo[source * lanes + lane]
    for single in range(starts[group, 1], starts[group + 1, 1]):
        source = np.int64(columns[single, member])
        total += values[codes[single, member]] * halo[source * lanes + lane]
    return total


@cache
def _step_kernel(lanes: int) -> Any:
    @cuda.jit
    def step(
        starts: Any,
        run_columns: Any,
        run_codes: Any,
        columns: Any,
        codes: Any,
        values: Any,
        diagonal: Any,
        x: Any,
        halo: Any,
        out: Any,
        extra: Any,
        shift: float,
        scale: float,
        subtract: bool,
        weight: float,
    ) -> None:
        matrix, own = (starts, run_columns, run_codes, columns, codes, values), first_task()
        while own < diagonal.size * lanes:
            row = own // lanes
            total = _hop(matrix, halo, row, lanes, own % lanes)
            total = scale * (total + (diagonal[row] - shift) * x[own])
            if subtract:
                total -= out[own]
            if weight != 0.0:
                total += weight * extra[own]
            out[own] = total
            own += task_stride()

    return step


@cache
def _leapfrog_kernel(waves: int, copies: int) -> Any:
    lanes = waves * copies

    @cuda.jit
    def leapfrog(
        starts: Any,
        run_columns: Any,
        run_codes: Any,
        columns: Any,
        codes: Any,
        values: Any,
        members: Any,
        offsets: Any,
        centre: float,
        copy: bool,
        coefficients: Any,
        source: Any,
        halo: Any,
        state: Any,
        extra: Any,
        sums: Any,
        extra_sums: Any,
        whole: Any,
        moves: bool,
        keeps_whole: bool,
        relaxation: float,
        weight: float,
    ) -> None:
        matrix, task = (starts, run_columns, run_codes, columns, codes, values), first_task()
        while task < members.size * waves:
            member, lane = task // waves, task % waves * copies + copy
            row, other = members[member], lane ^ copies - 1
            flips = _hop(matrix, halo, row, lanes, other) - 2 * centre * source[row * lanes + other]
            # fmt: off
            update_entry(
                coefficients_in(coefficients, relaxation), state, extra, sums, extra_sums, whole,
                moves, keeps_whole, weight, row * lanes + lane, flips, offsets[member],
            )
            # fmt: on
            task += task_stride()

    return leapfrog


def _matrix(tables: StoredTables, factor: float) -> tuple[np.ndarray, ...]:
    return (*tables.groups[:-1], np.insert(factor * tables.values, 0, 0))


def plan_step(tables: StoredTables, lanes: int) -> Plan:
    grid = grid_for(len(tables.diagonal) * lanes)
    return step_plan(_step_kernel(lanes), grid, (*_matrix(tables, 1.0), tables.diagonal))


def plan_leapfrog(
    tables: StoredTables, members: np.ndarray, half: int, step: WaveStep, waves: int, copies: int
) -> Plan:
    """`members` are the rows of the half that it updates."""
    offsets, row = tables.diagonal[members] - step.shift, np.array(step.halves[half], float)
    fixed = (*_matrix(tables, 2.0), members, offsets, float(step.centre), bool(half % copies), row)
    grid = grid_for(len(members) * waves)
    return leapfrog_plan(_leapfrog_kernel(waves, copies), grid, fixed, step.dtype)

"""The matrix-free chain's CUDA kernels.

A block of threads takes a segment, and adjacent threads take adjacent entries, so that access is
coalesced. For the leapfrog, each segment's rows are sorted by their half to keep it so.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numba import cuda

from slepc_mbl.kernels.chain.halves import parity
from slepc_mbl.kernels.chain.row import low_energy, step_entry, sum_flips
from slepc_mbl.kernels.chain.tables import LENGTH, START, Links, Tables
from slepc_mbl.kernels.cuda.plan import (
    DOUBLES,
    Plan,
    coefficients_in,
    grid_of,
    leapfrog_plan,
    step_plan,
    update_entry,
)
from slepc_mbl.kernels.updates import WaveStep
from slepc_mbl.model.basis import popcount


@cache
def _step_kernel(lanes: int, low_bits: int) -> Any:
    @cuda.jit
    def step(
        segments: Any,
        segment_diagonal: Any,
        low_words: Any,
        low_rank: Any,
        low_diagonal: Any,
        periodic: bool,
        x: Any,
        halo: Any,
        out: Any,
        extra: Any,
        shift: float,
        scale: float,
        subtract: bool,
        weight: float,
    ) -> None:
        # fmt: off
        number = np.uint32(cuda.blockIdx.x)
        while number < len(segments):
            entry = np.uint32(cuda.threadIdx.x)
            while entry < np.uint32(segments[number, LENGTH] * lanes):
                step_entry(
                    segments, segment_diagonal, low_words, low_rank, low_diagonal, low_bits,
                    periodic, x, halo, out, extra, shift, scale, subtract, weight,
                    lanes, number, entry,
                )
                entry = np.uint32(entry + cuda.blockDim.x)
            number = np.uint32(number + cuda.gridDim.x)
        # fmt: on

    return step


def _arguments(tables: Tables) -> tuple[Any, ...]:
    """The number of low bits is compiled in, so that the loop over their bonds unrolls."""
    segments, words, ranks = (
        each.astype(np.uint32) for each in (tables.segments, tables.low_words, tables.low_rank)
    )
    return segments, tables.segment_diagonal, words, ranks, tables.low_diagonal, tables.periodic


def plan_step(tables: Tables, lanes: int) -> Plan:
    """Two lanes pass for one complex number, so that a thread takes both."""
    entries, dtype = (lanes, DOUBLES) if lanes % 2 else (lanes // 2, np.dtype(complex))
    grid = grid_of(len(tables.segments), int(tables.segments[:, LENGTH].max()) * entries)
    return step_plan(_step_kernel(entries, tables.low_bits), grid, _arguments(tables), dtype)


def _threads_for(waves: int) -> int:
    """Those that share a row."""
    return waves if waves % 2 else waves // 2


@cache
def _leapfrog_kernel(waves: int, copies: int, low_bits: int) -> Any:
    lanes, threads = waves * copies, _threads_for(waves)
    each = waves // threads

    @cuda.jit
    def leapfrog(
        segments: Any,
        segment_offset: Any,
        low_words: Any,
        low_rank: Any,
        low_diagonal: Any,
        periodic: bool,
        spans: Any,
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
        # fmt: off
        row, number = coefficients_in(coefficients, relaxation), np.uint32(cuda.blockIdx.x)
        while number < len(segments):
            segment, entry = segments[number], np.uint32(spans[number, 0] + cuda.threadIdx.x)
            while entry < spans[number, 1]:
                position = np.uint32(entry // threads)
                lane = np.uint32(entry % threads * each * copies + copy % copies)
                other = np.uint32(lane ^ copies - 1)
                flips = sum_flips(
                    segment, low_words, low_rank, low_bits, periodic, source, halo,
                    lanes, position, (other, np.uint32(other + (each - 1) * copies)),
                )
                own = np.uint32(segment[START] + position) * lanes + lane
                offset = low_energy(segment, low_diagonal, position) + segment_offset[number]
                for wave in range(each):
                    update_entry(
                        row, state, extra, sums, extra_sums, whole, moves, keeps_whole, weight,
                        own + wave * copies, flips[wave], offset,
                    )
                entry = np.uint32(entry + cuda.blockDim.x)
            number = np.uint32(number + cuda.gridDim.x)
        # fmt: on

    return leapfrog


class SortedSegments:
    """Within each segment, the rows whose low words have even parity come first."""

    def __init__(self, links: Links, bipartite: bool) -> None:
        self._links, self._bipartite, sector = links, bipartite, links.sector
        self._low_parity = parity(sector.low_words, bipartite)
        self._high_parity = parity(sector.high_words << sector.low_bits, bipartite)
        self._order = np.lexsort((self._low_parity, popcount(sector.low_words)))
        self._moves = np.argsort(self._order) - np.arange(len(self._order))

    def describe(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For global rows: how far each one moves, and its half."""
        sector = self._links.sector
        segment = np.searchsorted(sector.starts, rows, side="right") - 1
        low_index = sector.first_low_word[segment] + rows - sector.starts[segment]
        return self._moves[low_index], self._low_parity[low_index] ^ self._high_parity[segment]

    def _spans(self, half: int) -> np.ndarray:
        sector, owned = self._links.sector, self._links.owned
        first, lengths = sector.first_low_word[owned], sector.lengths[owned]
        evens_before = np.append(0, np.cumsum(1 - self._low_parity))
        evens = evens_before[first + lengths] - evens_before[first]
        takes_evens = self._high_parity[owned] == half * self._bipartite
        return np.column_stack((~takes_evens * evens, np.where(takes_evens, evens, lengths)))

    def plan_leapfrog(self, tables: Tables, half: int, step: WaveStep, waves: int) -> Plan:
        low_rank, spans = (
            tables.low_rank.copy(),
            (_threads_for(waves) * self._spans(half)).astype(np.uint32),
        )
        low_rank[tables.low_words] += self._moves
        tables = tables._replace(
            segment_diagonal=tables.segment_diagonal - step.shift,
            low_words=tables.low_words[self._order],
            low_rank=low_rank,
            low_diagonal=tables.low_diagonal.take(self._order, axis=1),
        )
        grid, copies = grid_of(len(spans), int(np.diff(spans).max(initial=0))), 2 - self._bipartite
        kernel, row = _leapfrog_kernel(waves, copies, tables.low_bits), step.halves[half]
        fixed = (*_arguments(tables), spans, bool(half), np.array(row, float))
        return leapfrog_plan(kernel, grid, fixed, step.dtype)

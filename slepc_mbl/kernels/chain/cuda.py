"""The matrix-free chain's CUDA kernels.

A block of threads takes a segment, and adjacent threads take adjacent entries, so that access is
coalesced. For the leapfrog, each segment's rows are sorted by their half to keep it so.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numba import cuda

from slepc_mbl.kernels.chain.halves import EVERY_OTHER_SITE
from slepc_mbl.kernels.chain.row import step_entry, sum_flips
from slepc_mbl.kernels.chain.tables import END_SPINS, FIRST_WORD, LENGTH, START, Links, Tables
from slepc_mbl.kernels.cuda.plan import Plan, grid_of, leapfrog_plan, step_plan, update_entry
from slepc_mbl.kernels.updates import WaveStep
from slepc_mbl.model.basis import popcount


@cache
def _step_kernel(lanes: int) -> Any:
    @cuda.jit
    def step(
        segments: Any,
        segment_diagonal: Any,
        low_words: Any,
        low_rank: Any,
        low_diagonal: Any,
        low_bits: int,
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
        segment = np.int64(cuda.blockIdx.x)
        while segment < segments.shape[0]:
            entry = np.int64(cuda.threadIdx.x)
            while entry < segments[segment, LENGTH] * lanes:
                step_entry(
                    segments, segment_diagonal, low_words, low_rank, low_diagonal, low_bits,
                    periodic, x, halo, out, extra, shift, scale, subtract, weight,
                    lanes, segment, entry,
                )
                entry += cuda.blockDim.x
            segment += cuda.gridDim.x
        # fmt: on

    return step


def plan_step(tables: Tables, lanes: int) -> Plan:
    grid = grid_of(len(tables.segments), int(tables.segments[:, LENGTH].max()) * lanes)
    return step_plan(_step_kernel(lanes), grid, tables)


@cache
def _leapfrog_kernel(waves: int) -> Any:
    @cuda.jit
    def leapfrog(
        segments: Any,
        segment_offset: Any,
        low_words: Any,
        low_rank: Any,
        low_diagonal: Any,
        low_bits: int,
        periodic: bool,
        spans: Any,
        coefficients: Any,
        state: Any,
        halo: Any,
        extra: Any,
        sums: Any,
        extra_sums: Any,
        moves: bool,
        weight: float,
    ) -> None:
        # fmt: off
        segment = np.int64(cuda.blockIdx.x)
        while segment < segments.shape[0]:
            entry = spans[segment, 0] * waves + cuda.threadIdx.x
            while entry < spans[segment, 1] * waves:
                position = entry // waves
                flips = sum_flips(
                    segments, low_words, low_rank, low_bits, periodic, state, halo,
                    waves, segment, position, entry - position * waves,
                )
                low_index = segments[segment, FIRST_WORD] + position
                offset = low_diagonal[segments[segment, END_SPINS], low_index]
                update_entry(
                    coefficients, state, extra, sums, extra_sums, moves, weight,
                    segments[segment, START] * waves + entry,
                    flips, offset + segment_offset[segment],
                )
                entry += cuda.blockDim.x
            segment += cuda.gridDim.x
        # fmt: on

    return leapfrog


class SortedSegments:
    """Within each segment, the rows whose low words have even parity come first."""

    def __init__(self, links: Links) -> None:
        self._links, sector = links, links.sector
        self._low_parity = popcount(sector.low_words & EVERY_OTHER_SITE) % 2
        self._high_parity = popcount(sector.high_words << sector.low_bits & EVERY_OTHER_SITE) % 2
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
        takes_evens = self._high_parity[owned] == half
        return np.column_stack((~takes_evens * evens, np.where(takes_evens, evens, lengths)))

    def plan_leapfrog(self, tables: Tables, half: int, step: WaveStep, waves: int) -> Plan:
        low_rank, spans = tables.low_rank.copy(), self._spans(half)
        low_rank[tables.low_words] += self._moves
        tables = tables._replace(
            segment_diagonal=tables.segment_diagonal - step.shift,
            low_words=tables.low_words[self._order],
            low_rank=low_rank,
            low_diagonal=tables.low_diagonal.take(self._order, axis=1),
        )
        grid = grid_of(len(spans), int(np.diff(spans).max(initial=0)) * waves)
        fixed = (*tables, spans, np.array(step.halves[half], float))
        return leapfrog_plan(_leapfrog_kernel(waves), grid, fixed, step.dtype)

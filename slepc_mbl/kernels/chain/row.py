"""One entry of H·x, in plain Python that Numba compiles for both the CPU and CUDA.

Rows and words are cut to 32 bits without a sign. That halves a GPU's work on them, and spares it
Numba's checks for negative indices. No GPU has the memory for more rows.
"""

from typing import Any

from numba.extending import register_jitable
from numpy import ndarray, uint32

from slepc_mbl.kernels.chain.tables import (
    CLOSING,
    END_SPINS,
    FIRST_WORD,
    HIGH,
    HIGH_COUNT,
    SPLIT,
    START,
)


@register_jitable
def _with_row(sums: Any, x: ndarray, lanes: int, row: int, picks: tuple[int, int]) -> Any:
    first = uint32(row) * lanes
    return sums[0] + x[first + picks[0]], sums[1] + x[first + picks[1]]


@register_jitable
def _with_source(
    sums: Any, x: ndarray, halo: ndarray, lanes: int, row: int, picks: tuple[int, int]
) -> Any:
    rows = uint32(x.size // lanes)
    if uint32(row) < rows:
        return _with_row(sums, x, lanes, row, picks)
    return _with_row(sums, halo, lanes, row - rows, picks)


@register_jitable
def sum_flips(
    segment: ndarray,
    low_words: ndarray,
    low_rank: ndarray,
    low_bits: int,
    periodic: bool,
    x: ndarray,
    halo: ndarray,
    lanes: int,
    position: int,
    picks: tuple[int, int],
) -> Any:
    """Of the entries of x, real or complex, that one flip leads to from a row of a segment.

    It gives the sums of two lanes, which share the work on the indices.
    """
    start, ends = segment[START], segment[END_SPINS]
    word = uint32(low_words[uint32(segment[FIRST_WORD] + position)])
    walls, top = uint32(word ^ word >> 1), low_bits - 1
    sums = x.dtype.type(0), x.dtype.type(0)
    for bond in range(top):
        if uint32(walls & 1 << bond):
            sums = _with_row(sums, x, lanes, start + low_rank[uint32(word ^ 3 << bond)], picks)
    if uint32(word >> top ^ ends) & 1:
        source = segment[SPLIT] + low_rank[uint32(word ^ 1 << top)]
        sums = _with_source(sums, x, halo, lanes, source, picks)
    if periodic and uint32(word ^ ends >> 1) & 1:
        source = segment[CLOSING] + low_rank[uint32(word ^ 1)]
        sums = _with_source(sums, x, halo, lanes, source, picks)
    column, stop = uint32(HIGH), uint32(HIGH + segment[HIGH_COUNT])
    while column < stop:
        sums = _with_source(sums, x, halo, lanes, segment[column] + position, picks)
        column = uint32(column + 1)
    return sums


@register_jitable
def low_energy(segment: ndarray, low_diagonal: ndarray, position: int) -> float:
    return low_diagonal[uint32(segment[END_SPINS]), uint32(segment[FIRST_WORD] + position)]


@register_jitable
def step_entry(
    segments: ndarray,
    segment_diagonal: ndarray,
    low_words: ndarray,
    low_rank: ndarray,
    low_diagonal: ndarray,
    low_bits: int,
    periodic: bool,
    x: ndarray,
    halo: ndarray,
    out: ndarray,
    extra: ndarray,
    shift: float,
    scale: float,
    subtract: bool,
    weight: float,
    lanes: int,
    number: int,
    entry: int,
) -> None:
    """out ← scale (H − shift) x − [subtract] out + weight extra, at one entry of a segment."""
    segment, position, lane = segments[number], uint32(entry // lanes), uint32(entry % lanes)
    flips, _ = sum_flips(
        segment, low_words, low_rank, low_bits, periodic, x, halo, lanes, position, (lane, lane)
    )
    own = uint32(segment[START] + position) * lanes + lane
    diagonal = low_energy(segment, low_diagonal, position) + (segment_diagonal[number] - shift)
    value = scale * (0.5 * flips + diagonal * x[own])
    if subtract:
        value -= out[own]
    if weight != 0.0:
        value += weight * extra[own]
    out[own] = value

"""One entry of H·x, in plain Python that Numba compiles for both the CPU and CUDA."""

from typing import Any

from numba.extending import register_jitable
from numpy import float32, ndarray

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
def sum_flips(
    segments: ndarray,
    low_words: ndarray,
    low_rank: ndarray,
    low_bits: int,
    periodic: bool,
    x: ndarray,
    halo: ndarray,
    lanes: int,
    segment: int,
    position: int,
    lane: int,
) -> Any:
    """Of the entries of x, real or complex, that one flip leads to from a row."""
    start, ends = segments[segment, START], segments[segment, END_SPINS]
    word = low_words[segments[segment, FIRST_WORD] + position]
    flips = float32(0)  # the narrowest type, so the sum takes that of x
    for bond in range(low_bits - 1):
        if (word >> bond ^ word >> (bond + 1)) & 1:
            flips += x[(start + low_rank[word ^ (3 << bond)]) * lanes + lane]
    for column in range(SPLIT, HIGH + segments[segment, HIGH_COUNT]):
        if column == SPLIT:
            if not (word >> (low_bits - 1) ^ ends) & 1:
                continue
            partner = low_rank[word ^ (1 << (low_bits - 1))]
        elif column == CLOSING:
            if not (periodic and (word ^ ends >> 1) & 1):
                continue
            partner = low_rank[word ^ 1]
        else:
            partner = position
        source = (segments[segment, column] + partner) * lanes + lane
        flips += x[source] if source < x.size else halo[source - x.size]
    return flips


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
    segment: int,
    entry: int,
) -> None:
    """out ← scale (H − shift) x − [subtract] out + weight extra, at one entry of a segment."""
    position = entry // lanes
    lane = entry - position * lanes
    ends, low_index = segments[segment, END_SPINS], segments[segment, FIRST_WORD] + position
    flips = sum_flips(
        segments, low_words, low_rank, low_bits, periodic, x, halo, lanes, segment, position, lane
    )
    own = segments[segment, START] * lanes + entry
    diagonal = low_diagonal[ends, low_index] + (segment_diagonal[segment] - shift)
    value = scale * (0.5 * flips + diagonal * x[own])
    if subtract:
        value -= out[own]
    if weight != 0.0:
        value += weight * extra[own]
    out[own] = value

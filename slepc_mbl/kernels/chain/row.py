"""One entry of H·x, in plain Python that Numba compiles.

Rows and words are cut to 32 bits without a sign, which spares Numba's checks for negative indices.
"""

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
def _at_row(x: ndarray, lanes: int, lane: int, row: int) -> float:
    return x[uint32(row) * lanes + lane]


@register_jitable
def _at_source(x: ndarray, halo: ndarray, lanes: int, lane: int, row: int) -> float:
    rows = uint32(x.size // lanes)
    if uint32(row) < rows:
        return _at_row(x, lanes, lane, row)
    return _at_row(halo, lanes, lane, row - rows)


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
    start, ends, place = segment[START], segment[END_SPINS], uint32(segment[FIRST_WORD] + position)
    word, top, flips = uint32(low_words[place]), low_bits - 1, 0.0
    for bond in range(top):
        if uint32((word ^ word >> 1) & 1 << bond):
            flips += _at_row(x, lanes, lane, start + low_rank[uint32(word ^ 3 << bond)])
    if uint32(word >> top ^ ends) & 1:
        source = segment[SPLIT] + low_rank[uint32(word ^ 1 << top)]
        flips += _at_source(x, halo, lanes, lane, source)
    if periodic and uint32(word ^ ends >> 1) & 1:
        flips += _at_source(x, halo, lanes, lane, segment[CLOSING] + low_rank[uint32(word ^ 1)])
    for column in range(HIGH, HIGH + segment[HIGH_COUNT]):
        flips += _at_source(x, halo, lanes, lane, segment[uint32(column)] + position)
    own = uint32(start + position) * lanes + lane
    diagonal = low_diagonal[uint32(ends), place] + (segment_diagonal[number] - shift)
    value = scale * (0.5 * flips + diagonal * x[own])
    if subtract:
        value -= out[own]
    if weight != 0.0:
        value += weight * extra[own]
    out[own] = value

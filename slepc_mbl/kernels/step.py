"""What a step on a block of vectors computes, whichever kernel takes it."""

from typing import NamedTuple

LANES = 4  # vectors interleaved in a block: one 256-bit register a row


class Step(NamedTuple):
    """out ← scale (H − shift) x − [subtract] out + weight extra."""

    shift: float
    scale: float = 1.0
    subtract: bool = False
    weight: float = 0.0

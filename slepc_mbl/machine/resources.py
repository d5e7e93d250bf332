"""The room that a job has."""

from __future__ import annotations

import math
from typing import NamedTuple


class Machine(NamedTuple):
    ranks: int
    host_bytes: float  # free for each rank
    device_bytes: float
    max_index: int
    limits_whole_basis: bool  # older SLEPc indexes the global basis, not each rank's part


def format_bytes(count: float) -> str:
    for unit, size in (("PB", 1e15), ("TB", 1e12), ("GB", 1e9)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{math.ceil(count / 1e6)} MB"

"""The lowest and the highest level, by a Lanczos recurrence that keeps no basis.

Its vectors lose their orthogonality, but only as a Ritz value converges, and the extreme ones stay
right (Paige).
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from slepc_mbl.arrays import Array
from slepc_mbl.kernels.updates import Step
from slepc_mbl.parallel.blocks import Block, Blocks

_MOST_STEPS = 3000  # a chain takes one or two hundred
_FIRST_TEST, _STEPS_BETWEEN_TESTS = 60, 12  # a test takes as long as several steps of a short chain


def _lowest(diagonal: np.ndarray, couplings: list[float], tolerance: float) -> float | None:
    """The lowest Ritz value, if its residual is small or it has a copy."""
    values, vectors = linalg.eigh_tridiagonal(
        diagonal, couplings[:-1], select="i", select_range=(0, min(1, len(diagonal) - 1))
    )
    evidence = min([abs(couplings[-1] * vectors[-1, 0]), *np.diff(values)])
    return float(values[0]) if evidence <= tolerance else None


def extreme_levels(blocks: Blocks, start: Array, tolerance: float) -> tuple[float, float] | None:
    """It needs three blocks of one lane. None where levels crowd too much at an edge."""
    previous, current, product = blocks.work
    diagonal: list[float] = []
    couplings: list[float] = []
    found: dict[int, float] = {}  # by the sign that makes an edge the lowest

    def dot(left: Block, right: Block) -> float:
        return float(blocks.layout.sum(blocks.dot(left, right)))

    def test() -> dict[int, float]:
        signs = {1, -1} - found.keys()
        lowest = {sign: _lowest(sign * np.array(diagonal), couplings, tolerance) for sign in signs}
        return {sign: sign * value for sign, value in lowest.items() if value is not None}

    blocks.load(current, start)
    entries = blocks.entries(current)
    entries /= math.sqrt(dot(current, current))
    for step in range(1, _MOST_STEPS + 1):
        blocks.step(
            current, product, Step(0.0, weight=-couplings[-1] if couplings else 0.0), previous
        )
        diagonal.append(dot(product, current))
        entries = blocks.entries(product)
        entries -= diagonal[-1] * blocks.entries(current)
        couplings.append(math.sqrt(dot(product, product)))
        if step in range(_FIRST_TEST, step + 1, _STEPS_BETWEEN_TESTS) or couplings[-1] <= tolerance:
            found = blocks.layout.compute_on_root(test) | found
            if len(found) == 2:
                return found[1], found[-1]
        entries *= 1 / couplings[-1]
        previous, current, product = current, product, previous
    return None

"""The Chebyshev recurrence, after Guan and Zhang's dual application of Chebyshev polynomials.

It is exact up to rounding, and takes any operator on any device. So it is the last resort.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.kernels.updates import LANES
from slepc_mbl.parallel.blocks import Block
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.recurrence import LOOSE, MANY_PAIRS, SchemeInputs, steps_between_pauses
from slepc_mbl.solvers.filter import BandFilter
from slepc_mbl.solvers.problem import Problem

_FULL_DAMPING = 29.0  # the filter then leaks about as much as rounding adds
_LEAK_GAIN = 1e3  # from that leak, times the scale of the energies, to a safe bound on a residual
_STRIDE_STRETCH = 1.12  # lets the band's faint rims alias, which saves basis vectors


class ChebyshevScheme(NamedTuple):
    cost: float

    damping: float  # the filter's, as a natural logarithm
    error: float
    name: str = "chebyshev, double"

    @classmethod
    def offers(cls, inputs: SchemeInputs, limit: float) -> Iterator[ChebyshevScheme]:
        """The exact one, and one with a shorter filter."""
        errors = {_FULL_DAMPING: 0.0}
        if limit >= LOOSE and inputs.nev < MANY_PAIRS:
            errors[math.log(_LEAK_GAIN * max(1.0, inputs.energy_scale) / limit)] = limit
        for damping, error in errors.items():
            filtering = LANES * damping / (0.7 * inputs.spare)
            cost = (filtering + 1.2 * math.pi) * inputs.density * inputs.slope
            yield cls(cost, damping, error)

    @property
    def trial(self) -> None:
        return None

    def facts(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def restored(cls, facts: dict[str, Any]) -> ChebyshevScheme:
        return cls(**facts)

    def start(self, problem: Problem, band: Band, starts: int = 0) -> Chebyshev:
        return Chebyshev(problem, band, self)


class Chebyshev:
    starts, allows_smoothing = LANES, False

    def __init__(self, problem: Problem, band: Band, scheme: ChebyshevScheme) -> None:
        self.noise = scheme.error / 10
        self._problem, self._blocks = problem, problem.device_blocks
        self._filter = BandFilter(problem.spectrum, band.low, band.high, band.skirt, scheme.damping)
        self._stride = max(2, int(band.stride(_STRIDE_STRETCH)))
        self._previous, self._current = self._blocks.work[-2:]
        self._at_once = steps_between_pauses(problem, LANES)
        self._done, self._filtering = 0, False  # steps of the call that is under way

    def _spans(self, steps: int, pause: Callable[[], None]) -> Iterator[int]:
        while self._done < steps:
            count = min(self._at_once, steps - self._done)
            yield count
            self._done += count
            pause()
        self._done = 0

    def filter_into_band(self, pause: Callable[[], None]) -> None:
        blocks, problem = self._blocks, self._problem
        if not self._done:
            blocks.load(blocks.work[0], problem.random.standard_normal((LANES, blocks.layout.rows)))
        self._filtering = True
        for count in self._spans(self._filter.degree, pause):
            self._filter.advance(blocks, self._done, count)
        self._previous, self._filtering = self._filter.finish(blocks), False
        self._current = next(block for block in blocks.work[-2:] if block is not self._previous)
        blocks.step(self._previous, self._current, problem.spectrum.step(first=True))

    def advance(self, pause: Callable[[], None]) -> None:
        step = self._problem.spectrum.step()
        for count in self._spans(self._stride, pause):
            self._previous, self._current = self._blocks.recur(
                self._previous, self._current, step, [0.0] * count
            )

    def _live_blocks(self) -> list[Block]:
        work = self._blocks.work
        return [work[0], *work[-2:]] if self._filtering else [self._previous, self._current]

    def state(self) -> tuple[dict[str, Any], Iterator[np.ndarray]]:
        vectors = (lane for block in self._live_blocks() for lane in self._blocks.unload(block))
        return {"done": self._done, "filtering": self._filtering}, vectors

    def restore(self, facts: dict[str, Any], vectors: Iterator[np.ndarray]) -> None:
        self._done, self._filtering = facts["done"], facts["filtering"]
        for block in self._live_blocks():
            self._blocks.load(block, np.array(list(islice(vectors, LANES))))

    def snapshots(self) -> Iterator[Block]:
        return iter((self._previous, self._current))

    def gain(self, energy: float) -> float:
        return self._filter.gain(energy)

    def products(self, snapshots: float) -> float:
        return LANES * self._filter.degree + self._stride * snapshots / 2

    def destroy(self) -> None:
        """The blocks belong to the problem."""

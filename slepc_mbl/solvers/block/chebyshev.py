"""The Chebyshev recurrence, after Guan and Zhang's dual application of Chebyshev polynomials.

It is exact up to rounding, and takes any operator on any device. So it is the last resort.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.arrays import Array, from_lanes
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.parallel.blocks import Block
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.recurrence import SchemeInputs, polishable, steps_between_pauses
from slepc_mbl.solvers.filter import BandFilter
from slepc_mbl.solvers.polish import polish
from slepc_mbl.solvers.problem import Eigenpairs, Problem

_DAMPING = 29.0  # the filter then leaks about as much as rounding adds


class ChebyshevScheme(NamedTuple):
    cost: float
    error: float = 0.0
    name: str = "chebyshev, double"
    trial: None = None

    @classmethod
    def offers(cls, inputs: SchemeInputs, limit: float) -> list[ChebyshevScheme]:
        filtering = LANES * _DAMPING / (0.7 * inputs.spare)
        sampling = 1.2 * math.pi * (1 + inputs.statistics.is_complex)
        return [cls((filtering + sampling) * inputs.density * inputs.slope)]

    def facts(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def restored(cls, facts: dict[str, Any]) -> ChebyshevScheme:
        return cls(**facts)

    def start(self, problem: Problem, band: Band, starts: int = 0) -> Chebyshev:
        return Chebyshev(problem, band)


class Chebyshev:
    noise, progress = 0.0, 2.0

    def __init__(self, problem: Problem, band: Band) -> None:
        self._problem, self._blocks = problem, problem.blocks
        self.starts = LANES // problem.parts
        self._filter = BandFilter(problem.spectrum, band.low, band.high, band.skirt, _DAMPING)
        self._stride = max(2, int(band.stride))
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

    def restart(self) -> None:
        self._blocks.load(self._blocks.work[0], self._problem.normal(LANES))
        self._filtering = True

    def next_snapshots(self, pause: Callable[[], None]) -> Iterator[Array]:
        if self._filtering:
            self._filter_into_band(pause)
        else:
            self._advance(pause)
        return map(self._vectors, (self._previous, self._current))

    def _vectors(self, block: Block) -> Array:
        return from_lanes(self._blocks.unload(block), self._problem.dtype)

    def refined(self, pairs: Eigenpairs, goal: float, stalled: bool) -> Eigenpairs:
        """A polish takes the blocks of the recurrence, and costs more than a few snapshots."""
        only_rounding = goal < pairs.residuals.max() <= polishable(self._problem)
        return polish(self._problem, pairs) if stalled and only_rounding else pairs

    def _filter_into_band(self, pause: Callable[[], None]) -> None:
        blocks, problem = self._blocks, self._problem
        for count in self._spans(self._filter.degree, pause):
            self._filter.advance(blocks, self._done, count)
        self._previous, self._filtering = self._filter.finish(blocks), False
        self._current = next(block for block in blocks.work[-2:] if block is not self._previous)
        blocks.step(self._previous, self._current, problem.spectrum.step(first=True))

    def _advance(self, pause: Callable[[], None]) -> None:
        step = self._problem.spectrum.step()
        for count in self._spans(self._stride, pause):
            self._previous, self._current = self._blocks.recur(
                self._previous, self._current, step, [0.0] * count
            )

    def _live_blocks(self) -> list[Block]:
        work = self._blocks.work
        return [work[0], *work[-2:]] if self._filtering else [self._previous, self._current]

    def state(self) -> tuple[dict[str, Any], Iterator[Array]]:
        vectors = (each for block in self._live_blocks() for each in self._vectors(block))
        return {"done": self._done, "filtering": self._filtering}, vectors

    def restore(self, facts: dict[str, Any], vectors: Iterator[np.ndarray]) -> None:
        self._done, self._filtering = facts["done"], facts["filtering"]
        for block in self._live_blocks():
            self._blocks.load(block, np.array(list(islice(vectors, self.starts))))

    def gain(self, energy: float) -> float:
        return self._filter.gain(energy)

    def products(self, snapshots: float) -> float:
        return LANES * self._filter.degree + self._problem.parts * self._stride * snapshots / 2

    def destroy(self) -> None:
        """The blocks belong to the problem."""

"""exp(−iHt) as a series of Chebyshev polynomials, after Tal-Ezer and Kosloff."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from slepc_mbl.arrays import Array, from_lanes
from slepc_mbl.kernels.updates import Step
from slepc_mbl.solvers.block.recurrence import steps_between_pauses
from slepc_mbl.solvers.edges import find_edges
from slepc_mbl.solvers.problem import Problem

PARTS = 2  # the lanes of a state: its real and its imaginary part
_LONGEST = 600.0  # of one series, as time × radius. A stopped run repeats at most one


def rounding_error(norm: float, time: float, slack: float) -> float:
    """Every level is off by its last digits, and so is its phase."""
    return 2e-14 + (4e-16 * norm + slack) * abs(time)


def count_steps(radius: float, times: np.ndarray) -> float:
    """Roughly."""
    spans = radius * np.diff(np.union1d(times, 0))
    pieces = np.maximum(1, spans / _LONGEST)
    return float((spans + pieces * (5 + 8 * np.cbrt(spans / pieces))).sum())


def _weights(span: float, leak: float) -> np.ndarray:
    """Up to the order beyond which they add up to less than the leak."""
    orders = np.arange(math.ceil(span + 30 + 16 * span ** (1 / 3)))
    weights = special.jv(orders, span) * np.array([2, 2, -2, -2])[orders % 4]
    weights[0] /= 2
    return weights[: max(2, np.count_nonzero(np.cumsum(np.abs(weights[::-1])) > leak))]


class ChebyshevEvolution:
    name = "chebyshev"

    def __init__(self, problem: Problem, times: np.ndarray, unit: float, slack: float) -> None:
        """The problem's energies are in that unit, and its matrix is within `slack` of H."""
        self._slack, self._aim = slack, problem.request.aim / 2
        self._problem, self._unit, self._spectrum = problem, unit, find_edges(problem)
        self.backend = backend = problem.backend
        self._blocks = problem.own(backend.blocks(problem.operator, problem.meter, 4, False, PARTS))
        radius = unit * self._spectrum.radius
        self.longest = _LONGEST / radius
        self._leak = self._aim / (len(times) + np.abs(times).max() / self.longest)
        problem.meter.expected = problem.meter.products + int(PARTS * count_steps(radius, times))

    def error(self, time: float) -> float:
        norm = self._unit * max(map(abs, self._spectrum))
        return self._aim + rounding_error(norm, time, self._slack)

    def advanced(self, state: Array, now: float, later: float, pause: Callable[[], None]) -> Array:
        """By Clenshaw's recurrence. Odd orders have imaginary weights, so they add ∓iψ."""
        blocks, duration = self._blocks, self._unit * (later - now)
        *sources, current, previous = blocks.work
        state = state * cmath.exp(-1j * self._spectrum.centre * duration)
        blocks.load(sources[0], state[None])
        blocks.load(sources[1], -1j * math.copysign(1, duration) * state[None])
        blocks.clear(current)
        blocks.clear(previous)
        weights = _weights(self._spectrum.radius * abs(duration), self._leak).tolist()
        shift, scale, *_ = self._spectrum.step()
        between_pauses = steps_between_pauses(self._problem, PARTS)
        for order in reversed(range(len(weights))):
            step = Step(shift, scale if order else scale / 2, True, weights[order])
            blocks.step(current, previous, step, sources[order % 2])
            previous, current = current, previous
            if order % between_pauses == 0:
                pause()
        return from_lanes(blocks.unload(current), complex)[0]

"""Uᵗ on one state: period by period, or by squaring a small sector's matrix again and again."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from slepc_mbl.arrays import Array
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.solvers.block.recurrence import steps_between_pauses
from slepc_mbl.solvers.floquet.problem import CircuitProblem

_SQUARING_ROUNDING = 2e-15  # of a product of two unitary matrices, as a share of each period


def rounding_error(of_a_period: float, time: float, by_squaring: bool) -> float:
    return 2e-14 + (of_a_period + _SQUARING_ROUNDING * by_squaring) * abs(time)


class PeriodEvolution:
    name = "periods"

    def __init__(self, problem: CircuitProblem, times: Sequence[float], rounding: float) -> None:
        self._problem, self._rounding, self.backend = problem, rounding, problem.backend
        self.longest = float(min(4096, steps_between_pauses(problem, 2)))
        problem.meter.expected = int(np.ptp([0, *times]))

    def error(self, time: float) -> float:
        return rounding_error(self._rounding, time, by_squaring=False)

    def advanced(self, state: Array, now: float, later: float, _pause: Callable[[], None]) -> Array:
        problem, count = self._problem, int(abs(later - now))
        periods = problem.periods(self.backend, backwards=later < now)
        periods.run(blocks := periods.load(problem.entering(state[None])), np.zeros(count))
        problem.meter.count(count)
        return problem.leaving(periods.unload(blocks, 1))[0]


class SquaringEvolution:
    """The first rank does the work, for all times at once."""

    name, longest, backend = "dense", math.inf, CPU

    def __init__(
        self, problem: CircuitProblem, times: Sequence[float], rounding: float, initial: np.ndarray
    ) -> None:
        self._layout, self._rounding, known = problem.layout, rounding, np.unique(times)
        power, start = problem.rows_of_columns(), problem.layout.joined(initial)
        if problem.layout.comm.rank:
            return
        power[np.diag_indices(len(power))] += 1
        states, left = np.tile(start, (len(known), 1)), np.abs(known).astype(np.int64)
        while left.any():
            forwards, backwards = (left % 2 == 1) & (known > 0), (left % 2 == 1) & (known < 0)
            states[forwards] = states[forwards] @ power
            states[backwards] = (states[backwards].conj() @ power.T).conj()
            left //= 2
            power = power @ power if left.any() else power
        self._states = dict(zip(known.tolist(), states, strict=True))

    def error(self, time: float) -> float:
        return rounding_error(self._rounding, time, by_squaring=True)

    def advanced(
        self, _state: Array, _now: float, later: float, _pause: Callable[[], None]
    ) -> Array:
        whole = None if self._layout.comm.rank else self._states[later][None]
        return self._layout.scatter(whole, 1, np.dtype(complex))[0]

"""The powers of a circuit's period, as the block solver's recurrence.

In a real form, running time backwards only conjugates. That halves the filter, and each wave then
gives two real snapshots.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.arrays import Array, as_lanes, from_lanes
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.parallel.periods import WAVES_IN_A_BLOCK
from slepc_mbl.solvers.block.attempt import LapackIsQuicker
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.recurrence import steps_between_pauses
from slepc_mbl.solvers.block.solve import solve_band
from slepc_mbl.solvers.check import check
from slepc_mbl.solvers.dense import solve_dense, solve_diagonal
from slepc_mbl.solvers.dispatch import uses_dense
from slepc_mbl.solvers.filter import BandFilter, kaiser
from slepc_mbl.solvers.floquet.problem import CircuitProblem
from slepc_mbl.solvers.problem import Eigenpairs

DAMPING = 29.0  # the filter then leaks about as much as rounding adds
MOST_BLOCKS = 4  # each one repeats the filter, so further ranks only hold a share of the basis
_OF_THE_STRIDE = 0.8  # with only two waves, aliased rims would take many more snapshots
_SPACING = 6  # periods between the sums of a long filter
_PERIODS_BETWEEN_COUNTS = 256  # at each count, rank 0 serves the others


def _in_stages(weights: np.ndarray, edge: float) -> list[np.ndarray]:
    """A sum costs a quarter of a period, so a short filter lets the long one skip most sums.

    The short one removes the phases that would then alias. The long one passes none beyond `edge`.
    """
    if _SPACING * edge > 0.5:
        return [weights]
    short = kaiser(np.linspace(0, 1, int(DAMPING / (2 * np.pi / _SPACING - edge)) + 3), DAMPING)
    short[0] /= 2
    return [short / short.sum(), _SPACING * weights * (np.arange(len(weights)) % _SPACING == 0)]


def _both_ways(cosines: np.ndarray) -> np.ndarray:
    return np.concatenate((cosines[:0:-1] / 2, cosines[:1], cosines[1:] / 2))


class PowersScheme(NamedTuple):
    name: str
    error: float = 0.0
    trial: None = None

    def facts(self) -> dict[str, Any]:
        return {}

    def start(self, problem: CircuitProblem, band: Band, starts: int = 0) -> Powers:
        """A multiplet shows only as many levels as there are waves."""
        blocks = MOST_BLOCKS if band.multiplet else min(MOST_BLOCKS, problem.layout.comm.size)
        return Powers(problem, band, starts or WAVES_IN_A_BLOCK * blocks)


class Powers:
    noise, progress = 0.0, 2.0

    def __init__(self, problem: CircuitProblem, band: Band, starts: int) -> None:
        self._problem, self.starts, self._is_real = problem, starts, problem.dtype.kind == "f"
        self._periods = problem.periods(problem.backend)
        self._filter = BandFilter(problem.spectrum, band.low, band.high, band.skirt, DAMPING)
        weights = self._filter.series[::2] * np.resize([1, -1], self._filter.degree // 2 + 1)
        stages = _in_stages(weights, band.high - band.low + 2 * band.skirt)
        self._stages = stages if self._is_real else [*map(_both_ways, stages)]
        self._stride = max(1, int(_OF_THE_STRIDE * band.stride / 2))
        self._at_once = min(_PERIODS_BETWEEN_COUNTS, steps_between_pauses(problem, starts))
        self._waves: list[Array] = []
        self._sums: list[Array] = []
        self._done, self._taken = 0, 0  # periods of this call; snapshots, or minus the stages left

    def restart(self) -> None:
        problem = self._problem
        start = problem.entering(
            from_lanes(problem.normal(problem.parts * self.starts), problem.dtype)
        )
        self._waves, self._sums = self._periods.load(start), self._periods.load(0 * start)
        self._done, self._taken = 0, -len(self._stages)

    def _run(self, weights: np.ndarray, pause: Callable[[], None]) -> None:
        while len(some := weights[self._done :][: self._at_once]):
            self._periods.run(self._waves, some, self._sums)
            self._problem.meter.count(self.starts * len(some))
            self._done += len(some)
            pause()
        self._done = 0

    def _vectors(self, blocks: list[Array]) -> Array:
        return self._problem.leaving(self._periods.unload(blocks, self.starts))

    def next_snapshots(self, pause: Callable[[], None]) -> Iterator[Array]:
        while self._taken < 0:
            self._run(self._stages[self._taken], pause)
            filtered = self._vectors(self._sums)
            start = self._problem.entering(filtered.real if self._is_real else filtered)
            self._waves, self._taken = self._periods.load(start), self._taken + 1
            self._sums = self._periods.load(0 * start) if self._taken else []
        # Half a stride at first, as a real form's snapshots mirror about it. An even stride could
        # be a multiple of a Clifford circuit's own period.
        periods = self._stride + self._taken % 2 if self._taken else (self._stride + 1) // 2
        self._run(np.zeros(periods), pause)
        self._taken += 1
        snapshots = self._vectors(self._waves)
        return iter([as_lanes(snapshots) if self._is_real else snapshots])

    def refined(self, pairs: Eigenpairs, goal: float, stalled: bool) -> Eigenpairs:
        return pairs

    def state(self) -> tuple[dict[str, Any], Iterator[Array]]:
        live = [self._waves] + [self._sums] * (self._taken < 0)
        parts = (as_lanes(self._periods.unload(blocks, self.starts)) for blocks in live)
        vectors = (each for lanes in parts for each in from_lanes(lanes, self._problem.dtype))
        return {"done": self._done, "taken": self._taken}, vectors

    def restore(self, facts: dict[str, Any], vectors: Iterator[np.ndarray]) -> None:
        problem, self._done, self._taken = self._problem, facts["done"], facts["taken"]
        # Random vectors that an earlier run has used would add nothing, as if no level were left.
        problem.random = np.random.default_rng([problem.layout.comm.rank, problem.meter.products])

        def loaded() -> list[Array]:
            saved = np.array([*islice(vectors, 2 * self.starts // problem.parts)])
            return self._periods.load(from_lanes(as_lanes(saved), complex))

        self._waves, self._sums = loaded(), loaded() if self._taken < 0 else []

    def gain(self, energy: float) -> float:
        return self._filter.gain(energy)

    def products(self, snapshots: float) -> float:
        filtering = self.starts * sum(map(len, self._stages))
        return filtering + self._stride * snapshots * self._problem.parts / 2

    def destroy(self) -> None:
        self._waves, self._sums = [], []


def find_quasi_energies(problem: CircuitProblem) -> tuple[str, Eigenpairs]:
    """The method's name, and exactly the `nev` levels nearest the target on the circle."""
    layout, operator = problem.layout, problem.operator
    if operator.is_diagonal and not problem.request.levels_only:
        problem.use_true_frame()
        offsets = -np.angle(operator.first[layout.first_row :][: layout.rows])
        method, pairs = "diagonal", solve_diagonal(problem, problem.spectrum.wrapped(offsets))
    elif uses_dense(layout.dimension, problem.request):
        method, pairs = "dense", solve_dense(problem, problem.backend)
    else:
        problem.sole_scheme = PowersScheme(
            f"powers, {'complex' if operator.is_complex else 'real'}"
        )
        try:
            method, pairs = "powers", solve_band(problem)
        except LapackIsQuicker:
            problem.release_to(0)
            method, pairs = "dense", solve_dense(problem, CPU)
    if problem.request.levels_only:
        return method, pairs
    return method, check(problem, problem.in_true_frame(pairs))

"""The leapfrog recurrence, which treats the diagonal implicitly as Du Fort and Frankel did.

A level at λ from the target turns by the angle θ in each step, where tan θ = λτ. Times here count
in *cycles*: one double step, or two relaxed ones. docs/methods.md has the formulas.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import binom, i0

from slepc_mbl.kernels.updates import LANES, Coefficients, WaveStep
from slepc_mbl.parallel.blocks import Block
from slepc_mbl.parallel.waves import EXTRA, EXTRA_SUMS, STATE, SUMS
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.recurrence import steps_between_pauses
from slepc_mbl.solvers.problem import Problem

# Stretches of the stride, early and late. Letting the band's faint rims alias saves basis vectors,
# but takes more steps. Late snapshots serve only levels that crowd, and the basis is nearly full.
_FOR_FEW_VECTORS, _FOR_FEW_STEPS = (1.12, 1.12), (1.0, 2.0)
_LATE = 1.15  # snapshots for each level of the band
_WINDOW_DAMPING = 6.0  # of the window that cleans a snapshot; its side lobes pass 0.6% of the noise
_LONG_WINDOW = 32  # times; its alias then lies beyond the phases of nearly all levels
# A short double step damps, and a long one undoes that to second order in a level's phase.
_SHORT = 0.29
RELAXATIONS = _SHORT, 0.5 + math.sqrt(0.25 + _SHORT * (1 - _SHORT))


class LeapfrogSettings(NamedTuple):
    step: float  # τ
    extra_share: float  # κ, the extra state's share of the mass; 0 without that state
    dtype: np.dtype
    reach: float  # the error is spread evenly over the levels this near the target
    damping: float  # the filter's, as a natural logarithm
    window: int  # double steps over which each snapshot is averaged
    noise: float
    waves: int = 1  # at least
    copies: int = 1  # of each row: 2 where the matrix is not bipartite
    centre: float = 0.0  # of the hopping's levels; it is moved into the diagonal
    relaxed: bool = False

    @property
    def relaxations(self) -> tuple[float, ...]:
        return RELAXATIONS if self.relaxed else (1.0,)

    def wave_step(self, sigma: float) -> WaveStep:
        rows = coefficients(self)
        return WaveStep(sigma - self.centre, rows, self.dtype, self.centre, self.relaxations)

    def turn(self, change: Any) -> Any:
        """A cycle's factor for a mode, where that of a whole double step is 1 + `change`."""
        return math.prod(1 + each * change for each in self.relaxations)


def _bent_halves(extra_share: float, copies: int) -> int:
    """Those that make up for the error. Both leave less of it, but an extra state is dear.

    Two copies must be alike in any case, or they would mix in the modes of D − T.
    """
    return copies if extra_share else 2


def coefficients(settings: LeapfrogSettings) -> tuple[Coefficients, Coefficients]:
    """For each half. They are bent so that the error changes sign inside the window."""
    tau, kappa, edge = settings.step, settings.extra_share, (settings.reach * settings.step) ** 2
    plain, halves = Coefficients(scale=2.0, mass=2 / tau), _bent_halves(kappa, settings.copies)
    bent = plain._replace(scale=2 + edge / 2)
    if kappa:
        lag = tau / (2 * kappa * halves)
        bent = Coefficients(
            scale=2.0,
            mass=2 * (1 + 0.75 * edge * (halves == 1)) / tau,
            mass_bend=-0.75 * edge * lag / halves,
            extra_mass=2 * kappa / tau,
            extra_lag=lag,
        )
    return bent, plain if halves == 1 else bent


def _kaiser(length: int, damping: float) -> np.ndarray:
    """Not normalized. NumPy's is so slow that it shows in a short chain's time."""
    return i0(damping * np.sqrt(1 - np.linspace(-1, 1, length) ** 2))


def _low_pass(half_length: int, box: float, damping: float) -> np.ndarray:
    """Weights that pass phases up to `box`, and none beyond damping / half_length more."""
    times = np.arange(-half_length, half_length + 1)
    weights = _kaiser(len(times), damping) * np.sinc(times * box / np.pi)
    return weights / weights.sum()


def _filter_stages(box: float, edge: float, damping: float) -> list[tuple[np.ndarray, int]]:
    """Weights and their spacing in time.

    Summing costs about as much as stepping. So a short filter first removes the phases that would
    alias, and the long one then sums only now and then. The spacing balances their costs.
    """
    length = math.ceil(damping / (edge - box))
    spacing = int(min(math.sqrt(length / damping * math.pi), 0.5 / edge))
    if spacing < 3:
        return [(_low_pass(length, box, damping), 1)]
    short = math.ceil(damping / (2 * math.pi / spacing - edge))
    return [
        (_low_pass(short, 0.0, damping), 1),
        (_low_pass(-(-length // spacing), box * spacing, damping), spacing),
    ]


def _joining_weights(settings: LeapfrogSettings) -> np.ndarray:
    """For half 1 and half 0 in turn, at the ends of consecutive cycles. They give both at one time.

    With one bent half, half 1 at a time is the mean of its values around it. With two, they weigh
    alike, and any modes of D − T cancel: they change sign. We match the series in a mode's change.
    """
    one_bent = _bent_halves(settings.extra_share, settings.copies) == 1
    first = [1] if one_bent and not settings.relaxed else [1, 7, 7, 1]
    orders, turn = np.arange(len(first) + 1), settings.turn(Polynomial([0, 1]))
    powers = np.array([np.append((turn**k).coef, 0 * orders)[orders] for k in orders]).T
    back = ((orders == 0) + (-1) ** orders) / 2 if one_bent else binom(-0.5, orders)
    second = np.linalg.solve(powers, np.convolve(back, powers[:, 1:] @ first)[orders])
    return np.insert(second, orders[1:], first) / sum(first)


def _snapshot_window(times: int, settings: LeapfrogSettings) -> tuple[np.ndarray, np.ndarray]:
    """Its weights by time, and by half of each cycle.

    A long one sums only every other cycle. That aliases phases near π, where it is made to vanish
    to the sixth order, so that both halves still pass a level alike.
    """
    window, summed = _kaiser(times, _WINDOW_DAMPING), [1]
    if times >= _LONG_WINDOW:
        sparse = np.kron(_kaiser(times // 2, _WINDOW_DAMPING), [1, 0])[:-1]
        window, summed = np.convolve(sparse, binom(6, range(7))), [2, 2, 0, 0]
    window /= window.sum()
    by_half = np.convolve(np.kron(window, [1, 0])[:-1], _joining_weights(settings))
    return window, by_half * np.resize(summed, len(by_half))


class Leapfrog:
    allows_smoothing = True

    def __init__(
        self, problem: Problem, band: Band, settings: LeapfrogSettings, starts: int
    ) -> None:
        self._problem, self._settings, self.noise = problem, settings, settings.noise
        self._copies, self._cycle = settings.copies, len(settings.relaxations)
        step = settings.wave_step(problem.sigma)
        self._waves = problem.device.waves(
            problem.operator, problem.meter, step, starts // 2 or settings.waves, exactly=starts > 0
        )
        self._parts = {STATE: SUMS} | ({EXTRA: EXTRA_SUMS} if step.extra_states else {})
        self.starts = 2 * self._waves.count
        spectrum = problem.spectrum
        ends = spectrum.centre + spectrum.radius * np.cos([band.low, band.high])
        box = cmath.phase(self._turn(problem.sigma + np.abs(ends - problem.sigma).max()))
        pace = 2 * settings.step * sum(settings.relaxations) * band.slope  # phase over band angle
        self._stages = _filter_stages(box, box + pace * band.skirt, settings.damping)
        stride = band.stride(1.0) / pace
        # A snapshot's dense work takes a fraction of a product for each level.
        steps_are_dear = stride * self._copies * self._cycle > band.levels
        stretches = _FOR_FEW_STEPS if steps_are_dear else _FOR_FEW_VECTORS
        self._stride, self._late_stride = (max(1, int(stride * each)) for each in stretches)
        self._late, self._taken = _LATE * band.levels, 0  # snapshots since the last filtering
        self._window, self._snapshot_weights = _snapshot_window(
            min(-(-settings.window // self._cycle), self._stride), settings
        )
        self._vectors = self._partial = np.empty((0, problem.layout.rows))
        self._at_once = steps_between_pauses(problem, self.starts * self._copies * self._cycle)
        self._filtering, self._stage = False, len(self._stages)  # the filter's stage
        self._done = 0  # weights or times, of the call that is under way

    def _turn(self, energy: float) -> complex:
        angle = math.atan((energy - self._problem.sigma) * self._settings.step)
        return self._settings.turn(np.expm1(2j * angle))

    def _run(self, weights: np.ndarray) -> None:
        """The first is for half 1 as it stands, and each later pair for the end of a cycle."""
        by_step = np.zeros((len(weights) // 2, self._cycle, 2))
        by_step[:, -1] = weights[1:].reshape(-1, 2)
        self._waves.run(np.append(weights[0], by_step))

    def filter_into_band(self, pause: Callable[[], None]) -> None:
        if not self._filtering:
            self._filtering, self._stage, self._taken = True, 0, 0
            shape = self.starts * self._copies, self._problem.layout.rows
            self._waves.put(STATE, self._problem.random.standard_normal(shape))
            if EXTRA in self._parts:
                self._waves.put(EXTRA, np.zeros(shape))
        for weights, spacing in self._stages[self._stage :]:
            while self._done < len(weights):
                some = weights[self._done :][: max(1, self._at_once // spacing)]
                self._add_to_sums(some, spacing)
                self._done += len(some)
                pause()
            for part, sums in self._parts.items():
                self._waves.put(part, self._waves.get(sums))
            self._stage, self._done = self._stage + 1, 0
        self._take_snapshots(pause, waited=self._done if len(self._partial) else self._wait)
        self._filtering = False

    def _add_to_sums(self, weights: np.ndarray, spacing: int) -> None:
        """The states at the next evenly spaced times."""
        if not self._done:
            self._waves.clear_sums()
        by_half = np.zeros((len(weights), spacing, 2))
        by_half[:, -1] = weights[:, None]
        self._run(np.append(0.0, by_half))

    def _snapshots_from_now(self) -> np.ndarray:
        self._waves.clear_sums()
        self._run(self._snapshot_weights)
        sums, rows = self._waves.get(SUMS), self._problem.layout.rows
        by_copy = sums.reshape(self._waves.count, self._copies, 2 * rows)
        return by_copy.sum(axis=1).reshape(self.starts, rows)

    def advance(self, pause: Callable[[], None]) -> None:
        self._take_snapshots(pause, waited=self._done)

    @property
    def _wait(self) -> int:
        stride = self._stride if self._taken < self._late else self._late_stride
        return stride - len(self._snapshot_weights) // 2

    def _take_snapshots(self, pause: Callable[[], None], waited: int) -> None:
        """Until they fill whole blocks. A pause between two must keep the first."""
        while True:
            while waited < self._wait:
                times = min(self._at_once, self._wait - waited)
                self._run(np.zeros(2 * times + 1))
                self._done = waited = waited + times
                pause()
            self._partial = np.vstack((self._partial, self._snapshots_from_now()))
            self._done = waited = 0
            if len(self._partial) % LANES == 0:
                self._vectors, self._partial = self._partial, np.empty(self._partial[:0].shape)
                self._taken += len(self._vectors)
                return

    def _live_parts(self) -> list[int]:
        summing = self._stage < len(self._stages)
        return [*self._parts, *(self._parts.values() if summing else ())]

    def state(self) -> tuple[dict[str, Any], Iterator[np.ndarray]]:
        facts = {"stage": self._stage, "done": self._done, "filtering": self._filtering}
        waves = chain.from_iterable(map(self._waves.get, self._live_parts()))
        counts = {"partial": len(self._partial), "taken": self._taken}
        return facts | counts, chain(self._partial, waves)

    def restore(self, facts: dict[str, Any], vectors: Iterator[np.ndarray]) -> None:
        self._stage, self._done, self._filtering = facts["stage"], facts["done"], facts["filtering"]
        self._taken = facts["taken"]
        self._partial = np.vstack((self._partial, *islice(vectors, facts["partial"])))
        for part in self._live_parts():
            self._waves.put(part, np.array(list(islice(vectors, self.starts * self._copies))))

    def snapshots(self) -> Iterator[Block]:
        blocks = self._problem.device_blocks
        for first in range(0, len(self._vectors), LANES):
            blocks.load(blocks.work[0], self._vectors[first : first + LANES])
            yield blocks.work[0]
        self._vectors = self._vectors[:0].copy()  # the peak of memory comes next

    def gain(self, energy: float) -> float:
        turn = self._turn(energy)
        return math.prod(
            abs(weights @ turn ** (spacing * np.arange(len(weights))))
            for weights, spacing in (*self._stages, (self._window, 1))
        )

    def products(self, snapshots: float) -> float:
        filtering = sum(len(weights) * spacing for weights, spacing in self._stages)
        return self._copies * self._cycle * (self.starts * filtering + self._stride * snapshots)

    def destroy(self) -> None:
        self._waves.destroy()

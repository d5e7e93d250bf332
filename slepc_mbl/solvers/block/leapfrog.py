"""The leapfrog recurrence, which treats the diagonal implicitly as Du Fort and Frankel did.

With H − σ = D + T, a lives on the half A and b on the half B. One update is

    a′ = a − 2 (T b + d a) / (d − i/τ),    and then the same for b, from a′.

A level at λ from the target turns by the angle θ in each step, where t = tan θ = λτ. Let x be a on
A, and on B the mean of b just before and after. Then (H − σ − λ) x is 0 on B, and about t² d x on
A. The real and imaginary parts of x are two snapshots. Binomial weights over nine steps give b at
the time of a, which shares that error between the halves, and leaves (λτ)² ‖d x‖ / 2.

The *extra state* v, on A only, takes a share κ of the mass 1/τ and cancels the error. With
μ = (1 − κ)/τ, m = κ/τ and q = 1 / (1 + iτd/κ), the update of A is

    s = −2 (T b + i μ a + i m q v) / (d − iμ − i m q),    a′ = s − a,    v′ = v + q (s − 2v).

It leaves λ³τ² ‖(τ²d²/κ − 1) x‖, and needs τ ‖T‖ < √(1 − κ). It brings false modes at
λ = −κ / (τ²d), which the step must keep out of the band. `coefficients` bends t² into t² − t₀²/2
and t³ into t³ − 3 t₀² t/4, for the window's end t₀, which divides the largest error by 2 and by 4.

Without two halves, A and B each hold a *copy* of every row. The copies also have the modes of
D − T, which cancel under the binomial weights if both get the same coefficients. Then
q = 1 / (1 + iτd/2κ), the bound is τ ‖T‖ < 1 − κ, and the error is λ³τ⁴ ‖d²x‖ / 4κ.

*Relaxation* replaces the double step U by (1 + ω₁ (U − 1)) (1 + ω₂ (U − 1)). That has the same
modes, but damps those that turn by nearly π, which are the ones that grow beyond the bound. It
advances the time as 1.46 double steps do, so it pays if it stretches the stable step by over 1.5.
Times here count in *cycles*: one double step, or two relaxed ones.

In single precision, rounding adds white noise, so each snapshot is a mean over many times.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import binom

from slepc_mbl.arrays import Array
from slepc_mbl.kernels.updates import Coefficients, WaveStep
from slepc_mbl.parallel.waves import EXTRA, EXTRA_SUMS, STATE, SUMS
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.recurrence import UnstableError, steps_between_pauses
from slepc_mbl.solvers.filter import kaiser
from slepc_mbl.solvers.polish import smooth, smoothing_degree
from slepc_mbl.solvers.problem import Eigenpairs, Problem

ROUGHEST = 2e-5  # planned error; smoothing lessens a residual far more than an error in S
_OUTLIER = 2.0  # times that, for the roughest pair that is still smoothed
_LUCK = 2  # smoothing often does as well as it should at so many times its degree
_BLOWN_UP = 1e3  # a snapshot's norm, over that of a random vector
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
    return kaiser(np.linspace(-1, 1, length), damping)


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
    progress = 1.2  # noise falls slowly, but a new round would cost as much as many snapshots

    def __init__(
        self, problem: Problem, band: Band, settings: LeapfrogSettings, starts: int
    ) -> None:
        self._problem, self._band = problem, band
        self._settings, self.noise = settings, settings.noise
        self._copies, self._cycle = settings.copies, len(settings.relaxations)
        step = settings.wave_step(problem.sigma)
        self._waves = problem.backend.waves(
            problem.operator, problem.meter, step, starts // 2 or settings.waves, exactly=starts > 0
        )
        self._parts = {STATE: SUMS} | ({EXTRA: EXTRA_SUMS} if step.extra_states else {})
        self.starts = 2 * self._waves.count
        spectrum = problem.spectrum
        ends = spectrum.centre + spectrum.radius * np.cos([band.low, band.high])
        box = cmath.phase(self._turn(problem.sigma + np.abs(ends - problem.sigma).max()))
        pace = 2 * settings.step * sum(settings.relaxations) * band.slope  # phase over band angle
        self._stages = _filter_stages(box, box + pace * band.skirt, settings.damping)
        self._stride = max(1, int(band.stride / pace))
        self._window, self._snapshot_weights = _snapshot_window(
            min(-(-settings.window // self._cycle), self._stride), settings
        )
        self._at_once = steps_between_pauses(problem, self.starts * self._copies * self._cycle)
        self._stage = 0  # of the filter; after the last one, snapshots are taken
        self._done = 0  # weights or times, of the call that is under way

    def _turn(self, energy: float) -> complex:
        angle = math.atan((energy - self._problem.sigma) * self._settings.step)
        return self._settings.turn(np.expm1(2j * angle))

    def _run(self, weights: np.ndarray) -> None:
        """The first is for half 1 as it stands, and each later pair for the end of a cycle."""
        by_step = np.zeros((len(weights) // 2, self._cycle, 2))
        by_step[:, -1] = weights[1:].reshape(-1, 2)
        self._waves.run(np.append(weights[0], by_step))

    def restart(self) -> None:
        start = self._problem.normal(self.starts * self._copies)
        self._waves.put(STATE, start)
        if EXTRA in self._parts:
            start.fill(0)
            self._waves.put(EXTRA, start)
        self._stage = self._done = 0

    def _filter_into_band(self, pause: Callable[[], None]) -> None:
        for weights, spacing in self._stages[self._stage :]:
            while self._done < len(weights):
                some = weights[self._done :][: max(1, self._at_once // spacing)]
                self._add_to_sums(some, spacing)
                self._done += len(some)
                pause()
            for part, sums in self._parts.items():
                self._waves.put(part, self._waves.get(sums))
            self._stage, self._done = self._stage + 1, 0

    def _add_to_sums(self, weights: np.ndarray, spacing: int) -> None:
        """The states at the next evenly spaced times."""
        if not self._done:
            self._waves.clear_sums()
        by_half = np.zeros((len(weights), spacing, 2))
        by_half[:, -1] = weights[:, None]
        self._run(np.append(0.0, by_half))

    def _wait_for_next(self, pause: Callable[[], None]) -> None:
        wait = self._stride - len(self._snapshot_weights) // 2
        while self._done < wait:
            times = min(self._at_once, wait - self._done)
            self._run(np.zeros(2 * times + 1))
            self._done += times
            pause()
        self._done = 0

    def next_snapshots(self, pause: Callable[[], None]) -> Iterator[Array]:
        if self._stage < len(self._stages):
            self._filter_into_band(pause)
        else:
            self._wait_for_next(pause)
        self._waves.clear_sums()
        self._run(self._snapshot_weights)
        layout, sums = self._problem.layout, self._waves.get(SUMS)
        if not layout.norm(sums) < _BLOWN_UP * math.sqrt(layout.dimension):
            raise UnstableError
        by_copy = sums.reshape(self._waves.count, self._copies, 2 * layout.rows)
        return iter([by_copy.sum(axis=1).reshape(self.starts, layout.rows)])

    def refined(self, pairs: Eigenpairs, goal: float, stalled: bool) -> Eigenpairs:
        """Short filters in H take out the step's error, if that may bring them to the goal."""
        band, worst = self._band, pairs.residuals.max()
        most = band.slope / band.half_width  # a longer filter would cut into the band
        variance = self._problem.statistics.hopping_variance
        if not goal < worst < _OUTLIER * ROUGHEST:
            return pairs
        if smoothing_degree(band.slope, variance, worst / goal) > _LUCK * most:
            return pairs
        return smooth(self._problem, pairs, goal, band.slope, most)

    def _live_parts(self) -> list[int]:
        summing = self._stage < len(self._stages)
        return [*self._parts, *(self._parts.values() if summing else ())]

    def state(self) -> tuple[dict[str, Any], Iterator[Array]]:
        waves = chain.from_iterable(map(self._waves.get, self._live_parts()))
        return {"stage": self._stage, "done": self._done}, waves

    def restore(self, facts: dict[str, Any], vectors: Iterator[np.ndarray]) -> None:
        self._stage, self._done = facts["stage"], facts["done"]
        for part in self._live_parts():
            self._waves.put(part, np.array(list(islice(vectors, self.starts * self._copies))))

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

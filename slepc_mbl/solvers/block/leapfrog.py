"""The leapfrog recurrence, which treats the diagonal implicitly as Du Fort and Frankel did.

A level at λ from the target turns by the angle θ in each step, where tan θ = λτ. Times here count
in double steps, so its phase is 2θ for each. docs/methods.md has the formulas for the errors and
costs. The factors in them come from chains of 12 to 20 sites.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import chain, islice, product
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.kernels.simd import register_bytes
from slepc_mbl.kernels.stored.cpu_leapfrog import waves_in_a_row
from slepc_mbl.kernels.updates import LANES, Coefficients, WaveStep
from slepc_mbl.parallel.blocks import Block
from slepc_mbl.parallel.waves import EXTRA, EXTRA_SUMS, STATE, SUMS
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.recurrence import (
    MANY_PAIRS,
    SchemeInputs,
    steps_between_pauses,
)
from slepc_mbl.solvers.block.smoothing import planned_smoothing
from slepc_mbl.solvers.problem import Problem

_STRIDE_STRETCH = 1.12  # lets the band's faint rims alias, which saves basis vectors
_WINDOW_DAMPING = 6.0  # of the window that cleans a snapshot; its side lobes pass 0.6% of the noise
_LONG_WINDOW = 32  # times; its alias then lies beyond the phases of nearly all levels
_STABLE = 0.99  # of the sharp bound on the step; bending the mass takes up to 0.4%
_WIDEST_PHASE = 0.25  # λτ at the band's edge; beyond it the phase is far from linear in λ
_MARGIN = 2.0  # the worst level's residual over the typical one; less would mean more restarts
_SMOOTHED = 0.25  # the mean degree that smooths a pair, over the planned one for the worst
_SINGLE_EPSILON = 6e-8
_SINGLE_DAMPING = 17.0  # the filter then leaks about as much as rounding adds
_NOISE_GAIN = 200.0  # from a snapshot's noise to a residual; more costs longer windows
_DOUBLE_WINDOW = 12  # it removes the filter's distant leaks, which weigh most in a residual
_RISK = 1.15  # for restarts and the model's own error, so that a close call goes to Chebyshev

_SUM_TIME = 0.3  # of adding a state to its sums, relative to a Chebyshev product
_SNAPSHOT_ROWS = 80_000  # a snapshot's calls from Python take as long as this many rows do
# Over consecutive steps, by the number of bent halves. With one, half 1 at a time is the mean of
# its values around it. With two, they weigh alike, and any modes of D − T cancel: they change sign.
_JOINING_WEIGHTS = {1: [0.5, 1, 0.5], 2: [math.comb(8, k) / 256 for k in range(9)]}


class LeapfrogSettings(NamedTuple):
    step: float  # τ
    extra_share: float  # κ, the extra state's share of the mass; 0 without that state
    dtype: np.dtype
    reach: float  # the error is spread evenly over the levels this near the target
    damping: float  # the filter's, as a natural logarithm
    window: int  # times over which each snapshot is averaged
    noise: float
    waves: int = 1  # at least
    copies: int = 1  # of each row: 2 where the matrix is not bipartite
    centre: float = 0.0  # of the hopping's levels; it is moved into the diagonal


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


def _low_pass(half_length: int, box: float, damping: float) -> np.ndarray:
    """Weights that pass phases up to `box`, and none beyond damping / half_length more."""
    times = np.arange(-half_length, half_length + 1)
    weights = np.kaiser(len(times), damping) * np.sinc(times * box / np.pi)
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


def _snapshot_window(times: int, bent_halves: int) -> tuple[np.ndarray, np.ndarray]:
    """Its weights by time, and by step.

    A long one sums only every other time. That aliases phases near π, where it is made to vanish
    to the fourth order, so that both halves still pass a level alike.
    """
    window, summed = np.kaiser(times, _WINDOW_DAMPING), [1]
    if times >= _LONG_WINDOW:
        sparse = np.kron(np.kaiser(times // 2, _WINDOW_DAMPING), [1, 0])[:-1]
        window, summed = np.convolve(sparse, [1, 4, 6, 4, 1]), [2, 2, 0, 0]
    window /= window.sum()
    by_step = np.convolve(np.kron(window, [1, 0])[:-1], _JOINING_WEIGHTS[bent_halves])
    return window, by_step * np.resize(summed, len(by_step))


class Leapfrog:
    allows_smoothing = True

    def __init__(
        self, problem: Problem, band: Band, settings: LeapfrogSettings, starts: int
    ) -> None:
        self._problem, self._step, self.noise = problem, settings.step, settings.noise
        shift, self._copies = problem.sigma - settings.centre, settings.copies
        step = WaveStep(shift, coefficients(settings), settings.dtype, settings.centre)
        self._waves = problem.device.waves(
            problem.operator, problem.meter, step, starts // 2 or settings.waves, exactly=starts > 0
        )
        self._parts = {STATE: SUMS} | ({EXTRA: EXTRA_SUMS} if step.extra_states else {})
        self.starts = 2 * self._waves.count
        spectrum = problem.spectrum
        ends = spectrum.centre + spectrum.radius * np.cos([band.low, band.high])
        box = self._phase(problem.sigma + np.abs(ends - problem.sigma).max())
        edge = box + 2 * self._step * band.slope * band.skirt
        self._stages = _filter_stages(box, edge, settings.damping)
        self._stride = max(1, int(band.stride(_STRIDE_STRETCH) / (2 * self._step * band.slope)))
        self._window, self._snapshot_weights = _snapshot_window(
            min(settings.window, self._stride), _bent_halves(settings.extra_share, self._copies)
        )
        self._vectors = self._partial = np.empty((0, problem.layout.rows))
        self._at_once = steps_between_pauses(problem, self.starts * self._copies)
        self._filtering, self._stage = False, len(self._stages)  # the filter's stage
        self._done = 0  # weights or times, of the call that is under way

    def _phase(self, energy: float) -> float:
        return 2 * math.atan((energy - self._problem.sigma) * self._step)

    def filter_into_band(self, pause: Callable[[], None]) -> None:
        if not self._filtering:
            self._filtering, self._stage = True, 0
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
        by_step = np.zeros((len(weights), spacing, 2))
        by_step[:, -1] = weights[:, None]
        self._waves.run(np.append(0.0, by_step))

    def _snapshots_from_now(self) -> np.ndarray:
        self._waves.clear_sums()
        self._waves.run(self._snapshot_weights)
        sums, rows = self._waves.get(SUMS), self._problem.layout.rows
        by_copy = sums.reshape(self._waves.count, self._copies, 2 * rows)
        return by_copy.sum(axis=1).reshape(self.starts, rows)

    def advance(self, pause: Callable[[], None]) -> None:
        self._take_snapshots(pause, waited=self._done)

    @property
    def _wait(self) -> int:
        return self._stride - len(self._snapshot_weights) // 2

    def _take_snapshots(self, pause: Callable[[], None], waited: int) -> None:
        """Until they fill whole blocks. A pause between two must keep the first."""
        while True:
            while waited < self._wait:
                times = min(self._at_once, self._wait - waited)
                self._waves.run(np.zeros(2 * times + 1))
                self._done = waited = waited + times
                pause()
            self._partial = np.vstack((self._partial, self._snapshots_from_now()))
            self._done = waited = 0
            if len(self._partial) % LANES == 0:
                self._vectors, self._partial = self._partial, np.empty(self._partial[:0].shape)
                return

    def _live_parts(self) -> list[int]:
        summing = self._stage < len(self._stages)
        return [*self._parts, *(self._parts.values() if summing else ())]

    def state(self) -> tuple[dict[str, Any], Iterator[np.ndarray]]:
        facts = {"stage": self._stage, "done": self._done, "filtering": self._filtering}
        waves = chain.from_iterable(map(self._waves.get, self._live_parts()))
        return facts | {"partial": len(self._partial)}, chain(self._partial, waves)

    def restore(self, facts: dict[str, Any], vectors: Iterator[np.ndarray]) -> None:
        self._stage, self._done, self._filtering = facts["stage"], facts["done"], facts["filtering"]
        self._partial = np.vstack((self._partial, *islice(vectors, facts["partial"])))
        for part in self._live_parts():
            self._waves.put(part, np.array(list(islice(vectors, self.starts * self._copies))))

    def snapshots(self) -> Iterator[Block]:
        blocks = self._problem.device_blocks
        for first in range(0, len(self._vectors), LANES):
            blocks.load(blocks.work[0], self._vectors[first : first + LANES])
            yield blocks.work[0]

    def gain(self, energy: float) -> float:
        phase = self._phase(energy)
        return math.prod(
            abs(weights @ np.exp(1j * phase * spacing * np.arange(len(weights))))
            for weights, spacing in (*self._stages, (self._window, 1))
        )

    def products(self, snapshots: float) -> float:
        filtering = sum(len(weights) * spacing for weights, spacing in self._stages)
        return self._copies * (self.starts * filtering + self._stride * snapshots)

    def destroy(self) -> None:
        self._waves.destroy()


class Precision(NamedTuple):
    dtype: np.dtype
    word: str
    rounding: float  # the residual that it leaves, over the energies' scale
    step_time: float  # of a long chain with AVX-512, relative to a Chebyshev product
    stored_step_time: float  # the same for a stored matrix


SINGLE = Precision(np.dtype("f4"), "single", 1.5e-7, 0.43, 0.57)
DOUBLE = Precision(np.dtype("f8"), "double", 1e-13, 0.85, 1.15)
# A larger share of the mass for the extra state lessens the error, but shortens the step.
SHARES = 0, 0.01, 0.03, 0.1, 0.2


class LeapfrogScheme(NamedTuple):
    name: str
    cost: float
    error: float

    settings: LeapfrogSettings

    @classmethod
    def offers(cls, inputs: SchemeInputs, limit: float) -> list[LeapfrogScheme]:
        if not inputs.statistics.hopping_variance:
            return []
        variants = product((SINGLE, DOUBLE), SHARES)
        schemes = (predict(inputs, precision, share, limit) for precision, share in variants)
        return [scheme for scheme in schemes if scheme]

    def facts(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def restored(cls, facts: dict[str, Any]) -> LeapfrogScheme:
        settings = LeapfrogSettings(*facts["settings"])
        return cls(**facts)._replace(settings=settings._replace(dtype=np.dtype(settings.dtype)))

    def start(self, problem: Problem, band: Band, starts: int = 0) -> Leapfrog:
        return Leapfrog(problem, band, self.settings, starts)


def _detuning_moments(inputs: SchemeInputs) -> tuple[float, float]:
    """⟨d²⟩ and ⟨d⁴⟩ in an eigenvector, for d = H_ii − σ.

    Since (D − σ)ψ = −Tψ, they are those of the hopping energy, which is taken to be Gaussian.
    """
    statistics = inputs.statistics
    share = statistics.hopping_variance / (
        statistics.hopping_variance + statistics.diagonal_variance
    )
    mean = share * (statistics.mean - inputs.sigma) + sum(statistics.hopping_range) / 2
    variance = statistics.hopping_variance
    return mean**2 + variance, mean**4 + 6 * mean**2 * variance + 3 * variance**2


def _truncation_error(inputs: SchemeInputs, share: float, reach: float, step: float) -> float:
    """The residual that a finite step leaves."""
    second, fourth = _detuning_moments(inputs)
    if not share:
        return _MARGIN * (reach * step) ** 2 / 4 * math.sqrt(second)
    from_diagonal = (step**2 / share) ** 2 * fourth
    spread = (1 + from_diagonal) / 2 if inputs.statistics.bipartite else from_diagonal / 16
    return _MARGIN * reach**3 * step**2 / 4 * math.sqrt(spread)


def _longest_step(inputs: SchemeInputs, share: float, reach: float, half_width: float) -> float:
    step = _WIDEST_PHASE / half_width
    if share:
        # The extra state has false modes at λ = −κ / (τ² d), which must stay clear of the band.
        farthest = max(abs(end - inputs.sigma) for end in inputs.statistics.diagonal_range)
        step = min(step, math.sqrt(share / (1 + farthest) / max(1.5 * half_width, 5 * reach)))
    return step


def _step_time(inputs: SchemeInputs, precision: Precision, extra_states: int) -> float:
    """Relative to a Chebyshev product. The rates are those of `run/benchmark kernels`."""
    wide = register_bytes() == 64
    if not inputs.statistics.matrix_free:
        return precision.stored_step_time * (1 + (0.13 if wide else 0.15) * extra_states)
    # Short chains and short segments leave panels and registers partly empty.
    width = register_bytes() // precision.dtype.itemsize
    empty = (1 + 340 * width / inputs.dimension) * (1 + width / 2 / inputs.statistics.segment_rows)
    by_registers = 1 + 0.28 * extra_states if wide else 1.3 * (1 + 0.21 * extra_states)
    return precision.step_time * by_registers * empty


def count_waves(dtype: np.dtype, matrix_free: bool, nev: int) -> int:
    """Each one repeats the filter. Single precision needs more, as its noise hides faint levels."""
    return waves_in_a_row(dtype) // (2 if matrix_free and nev < MANY_PAIRS else 1)


def predict(
    inputs: SchemeInputs, precision: Precision, share: float, limit: float
) -> LeapfrogScheme | None:
    """None if no step keeps the residuals under the limit."""
    statistics, n = inputs.statistics, inputs.dimension
    rounding = precision.rounding * inputs.energy_scale
    if 2 * rounding > limit:
        return None
    spare = inputs.spare
    half_width = inputs.reach + spare / (2 * inputs.density)
    reach = inputs.reach * (1 + 2 / math.sqrt(inputs.nev + 3))  # as levels fall at random

    copies, (low, high) = statistics.copies, statistics.hopping_range
    stable = _STABLE * (1 - share) ** (copies / 2) / ((high - low) / 2)
    step = min(stable, _longest_step(inputs, share, reach, half_width))
    allowed = math.sqrt(limit**2 - 2 * rounding**2)
    order = 4 if share and copies == 2 else 2
    product_time = copies * _step_time(inputs, precision, copies * bool(share))
    # A longer filter would gain less than a shorter step does, or it would cut into the band.
    vectors = _SMOOTHED * inputs.nev
    worthwhile = product_time * math.pi * inputs.density / step / (2 * order * vectors)
    raw = _truncation_error(inputs, share, reach, step)
    most = min(worthwhile, inputs.slope / half_width)
    smoothing, left = planned_smoothing(inputs, raw, allowed, most)
    step *= min(1.0, allowed / (left * raw)) ** (1 / order)
    error = math.hypot(left * _truncation_error(inputs, share, reach, step), rounding)

    resolution = inputs.density / step  # steps in which neighbouring levels drift a radian apart
    sampling, snapshots = 1.2 * math.pi * resolution, 2 * inputs.density * half_width
    if precision is SINGLE:
        # Rounding is white noise. A window of m times leaves 1/√m of it, at energies near 1/(mτ).
        damping, white = _SINGLE_DAMPING, _SINGLE_EPSILON * math.sqrt(resolution)
        window = math.ceil((_NOISE_GAIN * white / (step * limit)) ** (2 / 3))
        noise = max(3 * white / math.sqrt(window), 50 * math.exp(-damping))
        if window > sampling / snapshots:
            return None
    else:
        damping, window = math.log(1e5 / limit), _DOUBLE_WINDOW
        noise = 100 * math.exp(-damping)

    waves = count_waves(precision.dtype, statistics.matrix_free, inputs.nev)
    starts = 2 * waves
    products = sampling + starts * damping / (0.7 * spare) * resolution
    sums = snapshots * (window + 1) + 6 * starts * damping * math.sqrt(resolution / spare)
    cost = products * product_time + copies * (_SUM_TIME * sums + snapshots * _SNAPSHOT_ROWS / n)
    cost = _RISK * (cost + smoothing * vectors)
    words = ["leapfrog", "extra state" if share else "", "shorter step" if step < stable else ""]
    name = ", ".join(filter(None, [*words, precision.word]))
    settings = LeapfrogSettings(
        *(step, share, precision.dtype, reach, damping, window, noise),
        *(waves, copies, (low + high) / 2),
    )
    return LeapfrogScheme(name, cost, error, settings)

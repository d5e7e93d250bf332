"""The leapfrog recurrence, which treats the diagonal implicitly as Du Fort and Frankel did.

A level at λ from the target turns by the angle θ in each step, where tan θ = λτ. Times here count
in double steps, so its phase is 2θ for each. docs/methods.md has the formulas for the errors and
costs. The factors in them were fitted to chains of 12 to 18 sites.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.kernels.simd import register_bytes
from slepc_mbl.kernels.stored.cpu_leapfrog import WAVES
from slepc_mbl.kernels.updates import LANES, Coefficients, WaveStep
from slepc_mbl.parallel.blocks import Block
from slepc_mbl.parallel.waves import EXTRA, EXTRA_SUMS, STATE, SUMS, fewest_waves
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.recurrence import SchemeInputs, spare_levels, steps_between_pauses
from slepc_mbl.solvers.problem import Problem

_STRIDE_STRETCH = 1.12  # lets the band's faint rims alias, which saves basis vectors
_WINDOW_DAMPING = 6.0  # of the window that cleans a snapshot; its side lobes pass 0.6% of the noise
_STABLE = 0.99  # of the sharp bound on the step; bending the mass takes up to 0.4%
_WIDEST_PHASE = 0.25  # λτ at the band's edge; beyond it the phase is far from linear in λ
_MARGIN = 2.0  # the worst level's residual over the typical one; less would mean more restarts
_SINGLE_EPSILON = 6e-8
_SINGLE_DAMPING = 17.0  # the filter then leaks about as much as rounding adds
_NOISE_GAIN = 200.0  # from a snapshot's noise to a residual; more costs longer windows
_DOUBLE_WINDOW = 12  # it removes the filter's distant leaks, which weigh most in a residual
_RISK = 1.15  # for restarts and the model's own error, so that a close call goes to Chebyshev
_CALL_ROWS = 10_000  # a sum's calls from Python take as long as this many rows do


class LeapfrogSettings(NamedTuple):
    step: float  # τ
    extra_share: float  # κ, the extra state's share of the mass; 0 without that state
    dtype: np.dtype
    reach: float  # the error is spread evenly over the levels this near the target
    damping: float  # the filter's, as a natural logarithm
    window: int  # times over which each snapshot is averaged
    noise: float


def coefficients(settings: LeapfrogSettings) -> tuple[Coefficients, Coefficients]:
    """For each half. Half 0 is bent so that its error changes sign inside the window."""
    tau, kappa, edge = settings.step, settings.extra_share, (settings.reach * settings.step) ** 2
    plain = Coefficients(scale=2.0, mass=2 / tau)
    if not kappa:
        return plain._replace(scale=2 + edge), plain
    with_extra = Coefficients(
        scale=2.0,
        mass=2 * (1 - kappa + 0.75 * edge) / tau,
        mass_bend=-1.5 * edge * kappa / tau,
        extra_mass=2 * kappa / tau,
        extra_lag=tau / (2 * kappa),
    )
    return with_extra, plain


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


class Leapfrog:
    def __init__(
        self, problem: Problem, band: Band, settings: LeapfrogSettings, starts: int
    ) -> None:
        self._problem, self._step, self.noise = problem, settings.step, settings.noise
        step = WaveStep(problem.sigma, coefficients(settings), settings.dtype)
        self._waves = problem.device.waves(problem.operator, problem.meter, step, starts // 2)
        self._parts = {STATE: SUMS} | ({EXTRA: EXTRA_SUMS} if step.has_extra else {})
        self.starts = 2 * self._waves.count
        spectrum = problem.spectrum
        ends = spectrum.centre + spectrum.radius * np.cos([band.low, band.high])
        box = self._phase(problem.sigma + np.abs(ends - problem.sigma).max())
        edge = box + 2 * self._step * band.slope * band.skirt
        self._stages = _filter_stages(box, edge, settings.damping)
        self._stride = max(1, int(band.stride(_STRIDE_STRETCH) / (2 * self._step * band.slope)))
        window = np.kaiser(min(settings.window, self._stride), _WINDOW_DAMPING)
        self._window = window / window.sum()
        self._vectors = self._partial = np.empty((0, problem.layout.rows))
        self._at_once = steps_between_pauses(problem, self.starts)
        self._filtering, self._stage = False, len(self._stages)  # the filter's stage
        self._done = 0  # weights or times, of the call that is under way

    def _phase(self, energy: float) -> float:
        return 2 * math.atan((energy - self._problem.sigma) * self._step)

    def filter_into_band(self, pause: Callable[[], None]) -> None:
        if not self._filtering:
            self._filtering, self._stage = True, 0
            shape = self.starts, self._problem.layout.rows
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
        """Half 1 is one step ahead, so its value at a time is the mean of the two around it."""
        by_half = np.append(0.0, self._window), np.convolve(self._window, [0.5, 0.5])
        self._waves.clear_sums()
        self._waves.run(np.column_stack(by_half).ravel()[1:])
        return self._waves.get(SUMS)

    def advance(self, pause: Callable[[], None]) -> None:
        self._take_snapshots(pause, waited=self._done)

    @property
    def _wait(self) -> int:
        return self._stride - len(self._window)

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
            self._waves.put(part, np.array(list(islice(vectors, self.starts))))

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
        return self.starts * filtering + self._stride * snapshots

    def destroy(self) -> None:
        self._waves.destroy()


class Precision(NamedTuple):
    dtype: np.dtype
    word: str
    rounding: float  # the residual that it leaves, over the energies' scale
    step_time: float  # relative to a Chebyshev product, by `run/benchmark kernels` at L = 18
    stored_step_time: float  # the same for a stored matrix
    filter_weight: float
    most_spare: float


# Double precision takes a narrow band, which costs it a tenth in time and saves a third in memory.
SINGLE = Precision(np.dtype("f4"), "single", 1.5e-7, 0.52, 0.9, filter_weight=300, most_spare=250)
DOUBLE = Precision(np.dtype("f8"), "double", 1e-13, 1.05, 1.1, filter_weight=1000, most_spare=130)
# A larger share of the mass for the extra state lessens the error, but shortens the step.
VARIANTS = tuple((precision, share) for precision in (SINGLE, DOUBLE) for share in (0, 0.05, 0.2))


class LeapfrogScheme(NamedTuple):
    name: str
    cost: float
    error: float
    spare_levels: float
    settings: LeapfrogSettings

    @classmethod
    def offers(cls, inputs: SchemeInputs, limit: float) -> list[LeapfrogScheme]:
        if not (inputs.statistics.bipartite and inputs.statistics.hopping_variance > 0):
            return []
        return [scheme for variant in VARIANTS if (scheme := predict(inputs, *variant, limit))]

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
    mean, variance = share * (inputs.sigma - statistics.mean), statistics.hopping_variance
    return mean**2 + variance, mean**4 + 6 * mean**2 * variance + 3 * variance**2


def _truncation_error(inputs: SchemeInputs, share: float, reach: float, step: float) -> float:
    """The residual that a finite step leaves. Half of a vector's weight is on the rows that err."""
    second, fourth = _detuning_moments(inputs)
    if not share:
        return _MARGIN * (reach * step) ** 2 / 2 * math.sqrt(second / 2)
    return _MARGIN * reach**3 * step**2 / 4 * math.sqrt((1 + (step**2 / share) ** 2 * fourth) / 2)


def _longest_step(inputs: SchemeInputs, share: float, reach: float, half_width: float) -> float:
    step = _WIDEST_PHASE / half_width
    if share:
        # The extra state has false modes at λ = −κ / (τ² d), which must stay clear of the band.
        farthest = max(abs(end - inputs.sigma) for end in inputs.statistics.diagonal_range)
        step = min(step, math.sqrt(share / (1 + farthest) / max(1.5 * half_width, 5 * reach)))
    return step


def _step_time(inputs: SchemeInputs, precision: Precision, share: float) -> float:
    if not inputs.statistics.matrix_free:  # reading the indices takes as long in either precision
        return precision.stored_step_time * (1.15 if share else 1.0)
    # A wave stays in the caches for longer than a block does, but needs long strips, and
    # registers with quick shuffles.
    by_size = float(np.interp(math.log10(inputs.dimension), (4.1, 5.3), (1.25, 0.8)))
    by_strips = (1 + 25 / inputs.statistics.segment_rows) / 1.14
    by_registers = 1.0 if register_bytes() == 64 else 1.4
    return precision.step_time * (1.2 if share else 1.0) * by_size * by_strips * by_registers


def predict(
    inputs: SchemeInputs, precision: Precision, share: float, limit: float
) -> LeapfrogScheme | None:
    """None if no step keeps the residuals under the limit."""
    statistics, n = inputs.statistics, inputs.dimension
    scale = math.sqrt(statistics.diagonal_variance + statistics.hopping_variance + inputs.sigma**2)
    rounding = precision.rounding * scale
    if 2 * rounding > limit:
        return None
    spare = spare_levels(n, inputs.nev, precision.filter_weight, precision.most_spare)
    half_width = inputs.reach + spare / (2 * inputs.density)
    reach = inputs.reach * (1 + 2 / math.sqrt(inputs.nev + 3))  # as levels fall at random

    stable = _STABLE * math.sqrt(1 - share) / statistics.hopping_norm
    step = min(stable, _longest_step(inputs, share, reach, half_width))
    allowed = math.sqrt(limit**2 - 2 * rounding**2)
    step *= min(1.0, math.sqrt(allowed / _truncation_error(inputs, share, reach, step)))
    error = math.hypot(_truncation_error(inputs, share, reach, step), rounding)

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

    starts = 2 * (fewest_waves(precision.dtype) if statistics.matrix_free else WAVES)
    products = sampling + starts * damping / (0.7 * spare) * resolution
    sums = snapshots * (window + 1) / 2 + 3 * starts * damping * math.sqrt(resolution / spare)
    cost = products * _step_time(inputs, precision, share) + sums * (1 + _CALL_ROWS / n)
    cost *= _RISK
    words = ["leapfrog", "extra state" if share else "", "shorter step" if step < stable else ""]
    name = ", ".join(filter(None, [*words, precision.word]))
    settings = LeapfrogSettings(step, share, precision.dtype, reach, damping, window, noise)
    return LeapfrogScheme(name, cost, error, spare, settings)

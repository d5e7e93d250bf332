"""The leapfrog's variants, with the error and the cost that each predicts for itself.

`leapfrog` has the formulas. The factors in them come from chains of 12 to 20 sites.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.backends.rates import StepShape
from slepc_mbl.kernels.stored.cpu_leapfrog import waves_in_a_row
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.leapfrog import RELAXATIONS, ROUGHEST, Leapfrog, LeapfrogSettings
from slepc_mbl.solvers.block.recurrence import MANY_PAIRS, SchemeInputs
from slepc_mbl.solvers.block.stability import measure_stretch
from slepc_mbl.solvers.polish import smoothing_degree
from slepc_mbl.solvers.problem import Problem

_STABLE = 0.99  # of the sharp bound on the step; bending the mass takes up to 0.4%
_WIDEST_PHASE = 0.25  # λτ at the band's edge; beyond it the phase is far from linear in λ
_MARGIN = 2.0  # the worst level's residual over the typical one; less would mean more restarts
_SMOOTHED = 0.25  # the mean degree that smooths a pair, over the planned one for the worst
_SINGLE_EPSILON = 6e-8
_SINGLE_DAMPING = 17.0  # the filter then leaks about as much as rounding adds
_NOISE_GAIN = 200.0  # from a snapshot's noise to a residual; more costs longer windows
_DOUBLE_WINDOW = 12  # it removes the filter's distant leaks, which weigh most in a residual
# A localized level may have a resonant partner just beyond the band. The step's error mixes that in
# by its size over their distance, and no smoothing takes it out.
_HARMLESS = 3.3e-4  # of that distance; S, z and ⟨Sz⟩ change by up to an eighth of it
_RISK = 1.15  # for restarts and the model's own error, so that a close call goes to Chebyshev
_TRIAL_PRODUCTS = 2000  # for each wave: as long as it takes to find a sample's own stretch


class Precision(NamedTuple):
    dtype: np.dtype
    word: str
    rounding: float  # the residual that it leaves, over the energies' scale


SINGLE = Precision(np.dtype("f4"), "single", 1.5e-7)
DOUBLE = Precision(np.dtype("f8"), "double", 1e-13)
# A larger share of the mass for the extra state lessens the error, but shortens the step.
SHARES = 0, 0.01, 0.03, 0.1, 0.2


class LeapfrogScheme(NamedTuple):
    name: str
    cost: float
    error: float

    settings: LeapfrogSettings

    @classmethod
    def offers(cls, inputs: SchemeInputs, limit: float) -> list[LeapfrogScheme]:
        if inputs.statistics.is_complex or not inputs.statistics.hopping_variance:
            return []
        schemes = []
        for precision, share in product((SINGLE, DOUBLE), SHARES):
            if plain := predict(inputs, precision, share, limit):
                schemes.append(plain)
                if plain.settings.step == stable_step(inputs.statistics, share):
                    schemes += filter(None, [predict(inputs, precision, share, limit, True)])
        return schemes

    @property
    def trial(self) -> Callable[[Problem], float] | None:
        return self._stretch if self.settings.relaxed else None

    def _stretch(self, problem: Problem) -> float:
        """An extra state hardly changes it, so the trial does without."""
        plain = self.settings._replace(step=stable_step(problem.statistics, 0), extra_share=0)
        return measure_stretch(problem, plain, _likely_stretch(problem.statistics))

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


def stable_step(statistics: MatrixStatistics, share: float) -> float:
    """Without relaxation."""
    low, high = statistics.hopping_range
    return _STABLE * (1 - share) ** (statistics.copies / 2) / ((high - low) / 2)


def _likely_stretch(statistics: MatrixStatistics) -> float:
    """Of the stable step, by relaxation. A sample's own differs from it by a fifth or so."""
    return 1 + 0.36 * math.sqrt(statistics.diagonal_variance / statistics.hopping_variance)


def _longest_step(inputs: SchemeInputs, share: float, reach: float, half_width: float) -> float:
    step = _WIDEST_PHASE / half_width
    if share:
        # The extra state has false modes at λ = −κ / (τ² d), which must stay clear of the band.
        farthest = max(abs(end - inputs.sigma) for end in inputs.statistics.diagonal_range)
        step = min(step, math.sqrt(share / (1 + farthest) / max(1.5 * half_width, 5 * reach)))
    return step


def planned_smoothing(
    inputs: SchemeInputs, error: float, allowed: float, most: float
) -> tuple[float, float]:
    """The degree, up to `most`, that brings an error down to the allowed; and the share left."""
    degree_for = partial(smoothing_degree, inputs.slope, inputs.statistics.hopping_variance)
    if error <= allowed or most < degree_for(1):
        return 0, 1.0
    degree = min(most, degree_for(min(error, ROUGHEST) / allowed))
    return degree, math.sqrt(degree_for(1) / (2 * degree))


def count_waves(dtype: np.dtype, matrix_free: bool, nev: int) -> int:
    """Each one repeats the filter. Single precision needs more, as its noise hides faint levels."""
    return waves_in_a_row(dtype) // (2 if matrix_free and nev < MANY_PAIRS else 1)


def predict(
    inputs: SchemeInputs, precision: Precision, share: float, limit: float, relaxed: bool = False
) -> LeapfrogScheme | None:
    """None if no step keeps the residuals under the limit."""
    statistics, n, rates = inputs.statistics, inputs.dimension, inputs.rates
    rounding = precision.rounding * inputs.energy_scale
    if 2 * rounding > limit:
        return None
    spare = inputs.spare
    half_width = inputs.reach + spare / (2 * inputs.density)
    # Levels fall at random. Smoothing mends the ends of a window that is wider still.
    reach = inputs.reach * (1 + 1 / math.sqrt(inputs.nev + 3))

    copies, (low, high) = statistics.copies, statistics.hopping_range
    stable, headway = stable_step(statistics, share), 1.0  # of a step, over τ
    waves = count_waves(precision.dtype, statistics.matrix_free, inputs.nev)
    shape = StepShape(statistics, n, precision.dtype.itemsize, copies * bool(share), waves)
    product_time = copies * rates.step(shape)
    if relaxed:
        stable *= inputs.stretch or _likely_stretch(statistics)
        headway, product_time = sum(RELAXATIONS) / len(RELAXATIONS), rates.relaxing * product_time
    step = min(stable, _longest_step(inputs, share, reach, half_width))
    allowed = math.sqrt(limit**2 - 2 * rounding**2)
    order = 4 if share and copies == 2 else 2
    harmless = _HARMLESS * (half_width - inputs.reach)
    step *= min(1.0, harmless / _truncation_error(inputs, share, reach, step)) ** (1 / order)
    # A longer filter would gain less than a shorter step does, or it would cut into the band.
    vectors = _SMOOTHED * inputs.nev
    worthwhile = product_time * math.pi * inputs.density / (headway * step) / (2 * order * vectors)
    raw = _truncation_error(inputs, share, reach, step)
    most = min(worthwhile, inputs.slope / half_width)
    smoothing, left = planned_smoothing(inputs, raw, allowed, most)
    step *= min(1.0, allowed / (left * raw)) ** (1 / order)
    error = math.hypot(left * _truncation_error(inputs, share, reach, step), rounding)

    # The steps in which neighbouring levels drift a radian apart.
    resolution = inputs.density / (headway * step)
    sampling, snapshots = 1.2 * math.pi * resolution, 2 * inputs.density * half_width
    if precision is SINGLE:
        # Rounding is white noise. A window of m times leaves 1/√m of it, at energies near 1/(mτ).
        damping, white = _SINGLE_DAMPING, _SINGLE_EPSILON * math.sqrt(resolution)
        window = math.ceil((_NOISE_GAIN * white / (headway * step * limit)) ** (2 / 3))
        noise = max(3 * white / math.sqrt(window), 50 * math.exp(-damping))
        if window > sampling / snapshots:
            return None
    else:
        damping, window = math.log(1e5 / limit), _DOUBLE_WINDOW
        noise = 100 * math.exp(-damping)

    starts = 2 * waves
    products = sampling + starts * damping / (0.7 * spare) * resolution
    if relaxed and inputs.stretch is None:
        products += _TRIAL_PRODUCTS * (1 if statistics.matrix_free else waves)
    sums = snapshots * (window + 1) + 6 * starts * damping * math.sqrt(resolution / spare)
    cost = products * product_time + copies * (rates.sums * sums + snapshots * rates.snapshot(n))
    cost = _RISK * (cost + smoothing * vectors)
    of_step = "relaxed" if relaxed else "shorter step" if step < stable else ""
    words = ["leapfrog", "extra state" if share else "", of_step]
    name = ", ".join(filter(None, [*words, precision.word]))
    settings = LeapfrogSettings(
        *(step, share, precision.dtype, reach, damping, window, noise),
        *(waves, copies, (low + high) / 2, relaxed),
    )
    return LeapfrogScheme(name, cost, error, settings)

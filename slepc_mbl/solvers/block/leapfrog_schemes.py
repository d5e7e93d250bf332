"""The leapfrog's variants, each with the longest step that meets a tolerance, and its cost.

docs/methods.md has the formulas. The factors in them were fitted to chains of 12 to 18 sites.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from slepc_mbl.kernels.simd import register_bytes
from slepc_mbl.kernels.stored.cpu_leapfrog import WAVES
from slepc_mbl.parallel.waves import count_waves
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.leapfrog import Leapfrog, Settings
from slepc_mbl.solvers.block.recurrence import Outlook, spare_levels
from slepc_mbl.solvers.problem import Problem

_STABLE = 0.99  # of the sharp bound on the step; bending the mass takes up to 0.4%
_WIDEST_PHASE = 0.25  # λτ at the band's edge; beyond it the phase is far from linear in λ
_MARGIN = 2.0  # the worst level's residual over the typical one; less would mean more restarts
_SINGLE_EPSILON = 6e-8
_SINGLE_DAMPING = 17.0  # the filter then leaks about as much as rounding adds
_NOISE_GAIN = 200.0  # from a sample's noise to a residual; more costs longer windows
_DOUBLE_WINDOW = 12  # it removes the filter's distant leaks, which weigh most in a residual
_RISK = 1.15  # for restarts and the model's own error, so that a close call goes to Chebyshev
_CALL_ROWS = 10_000  # a sum's calls from Python take as long as this many rows do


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
    settings: Settings

    def start(self, problem: Problem, band: Band, starts: int | None = None) -> Leapfrog:
        return Leapfrog(problem, band, self.settings, starts)


def _detuning_moments(outlook: Outlook) -> tuple[float, float]:
    """⟨d²⟩ and ⟨d⁴⟩ in an eigenvector, for d = H_ii − σ.

    Since (D − σ)ψ = −Tψ, they are those of the hopping energy, which is taken to be Gaussian.
    """
    outline = outlook.outline
    share = outline.hopping_variance / (outline.hopping_variance + outline.diagonal_variance)
    mean, variance = share * (outlook.sigma - outline.mean), outline.hopping_variance
    return mean**2 + variance, mean**4 + 6 * mean**2 * variance + 3 * variance**2


def _truncation_error(outlook: Outlook, share: float, reach: float, step: float) -> float:
    """The residual that a finite step leaves. Half of a vector's weight is on the rows that err."""
    second, fourth = _detuning_moments(outlook)
    if not share:
        return _MARGIN * (reach * step) ** 2 / 2 * math.sqrt(second / 2)
    return _MARGIN * reach**3 * step**2 / 4 * math.sqrt((1 + (step**2 / share) ** 2 * fourth) / 2)


def _longest_step(outlook: Outlook, share: float, reach: float, half_width: float) -> float:
    step = _WIDEST_PHASE / half_width
    if share:
        # The extra state has false modes at λ = −κ / (τ² d), which must stay clear of the band.
        farthest = max(abs(end - outlook.sigma) for end in outlook.outline.diagonal_range)
        step = min(step, math.sqrt(share / (1 + farthest) / max(1.5 * half_width, 5 * reach)))
    return step


def _step_time(outlook: Outlook, precision: Precision, share: float) -> float:
    if outlook.outline.stored_entries:  # reading the indices takes as long in either precision
        return precision.stored_step_time * (1.15 if share else 1.0)
    # A wave stays in the caches for longer than a block does, but needs long strips, and
    # registers with quick shuffles.
    by_size = float(np.interp(math.log10(outlook.dimension), (4.1, 5.3), (1.25, 0.8)))
    by_strips = (1 + 25 / outlook.outline.segment_rows) / 1.14
    by_registers = 1.0 if register_bytes() == 64 else 1.4
    return precision.step_time * (1.2 if share else 1.0) * by_size * by_strips * by_registers


def predict(
    outlook: Outlook, precision: Precision, share: float, limit: float
) -> LeapfrogScheme | None:
    """None if no step keeps the residuals under the limit."""
    outline, n = outlook.outline, outlook.dimension
    scale = math.sqrt(outline.diagonal_variance + outline.hopping_variance + outlook.sigma**2)
    rounding = precision.rounding * scale
    if 2 * rounding > limit:
        return None
    spare = spare_levels(n, outlook.nev, precision.filter_weight, precision.most_spare)
    half_width = outlook.reach + spare / (2 * outlook.density)
    reach = outlook.reach * (1 + 2 / math.sqrt(outlook.nev + 3))  # as levels fall at random

    stable = _STABLE * math.sqrt(1 - share) / outline.hopping_norm
    step = min(stable, _longest_step(outlook, share, reach, half_width))
    allowed = math.sqrt(limit**2 - 2 * rounding**2)
    step *= min(1.0, math.sqrt(allowed / _truncation_error(outlook, share, reach, step)))
    error = math.hypot(_truncation_error(outlook, share, reach, step), rounding)

    resolution = outlook.density / step  # steps in which neighbouring levels drift a radian apart
    sampling, samples = 1.2 * math.pi * resolution, 2 * outlook.density * half_width
    if precision is SINGLE:
        # Rounding is white noise. A window of m times leaves 1/√m of it, at energies near 1/(mτ).
        damping, white = _SINGLE_DAMPING, _SINGLE_EPSILON * math.sqrt(resolution)
        window = math.ceil((_NOISE_GAIN * white / (step * limit)) ** (2 / 3))
        noise = max(3 * white / math.sqrt(window), 50 * math.exp(-damping))
        if window > sampling / samples:
            return None
    else:
        damping, window = math.log(1e5 / limit), _DOUBLE_WINDOW
        noise = 100 * math.exp(-damping)

    starts = 2 * (WAVES if outline.stored_entries else count_waves(1, precision.dtype)[1])
    products = sampling + starts * damping / (0.7 * spare) * resolution
    sums = samples * (window + 1) / 2 + 3 * starts * damping * math.sqrt(resolution / spare)
    cost = products * _step_time(outlook, precision, share) + sums * (1 + _CALL_ROWS / n)
    cost *= _RISK
    words = ["leapfrog", "extra state" if share else "", "shorter step" if step < stable else ""]
    name = ", ".join(filter(None, [*words, precision.word]))
    settings = Settings(step, share, precision.dtype, reach, damping, window, noise)
    return LeapfrogScheme(name, cost, error, spare, settings)

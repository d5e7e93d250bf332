"""The leapfrog recurrence, which treats the diagonal implicitly as Du Fort and Frankel did.

A level at λ from the target turns by the angle θ in each step, where tan θ = λτ. Times here count
in double steps, so its phase is 2θ for each.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slepc_mbl.kernels.leapfrog import Coefficients
from slepc_mbl.kernels.step import LANES
from slepc_mbl.parallel.blocks import Block
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.problem import Problem

_STRIDE_STRETCH = 1.12  # lets the band's faint rims alias, which saves basis vectors
_WINDOW_DAMPING = 6.0  # of the window that cleans a sample; its side lobes pass 0.6% of the noise


class Settings(NamedTuple):
    step: float  # τ
    extra_share: float  # κ, the extra state's share of the mass; 0 without that state
    dtype: np.dtype
    reach: float  # the error is spread evenly over the levels this near the target
    damping: float  # the filter's, as a natural logarithm
    window: int  # times over which each sample is averaged
    noise: float


def coefficients(settings: Settings) -> tuple[Coefficients, Coefficients]:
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
    def __init__(self, problem: Problem, band: Band, settings: Settings) -> None:
        self._problem, self._step, self.noise = problem, settings.step, settings.noise
        self._waves = problem.operator.waves(
            problem.meter, problem.sigma, coefficients(settings), settings.dtype
        )
        self.starts = 2 * self._waves.count
        spectrum = problem.spectrum
        ends = spectrum.centre + spectrum.radius * np.cos([band.low, band.high])
        box = self._phase(problem.sigma + np.abs(ends - problem.sigma).max())
        edge = box + 2 * self._step * band.slope * band.skirt
        self._stages = _filter_stages(box, edge, settings.damping)
        self._stride = max(1, int(band.stride(_STRIDE_STRETCH) / (2 * self._step * band.slope)))
        window = np.kaiser(min(settings.window, self._stride), _WINDOW_DAMPING)
        self._window = window / window.sum()
        self._vectors = np.empty((0, problem.layout.rows))

    def _phase(self, energy: float) -> float:
        return 2 * math.atan((energy - self._problem.sigma) * self._step)

    def filter_into_band(self) -> None:
        self._waves.randomize(self._problem.random)
        for weights, spacing in self._stages:
            self._waves.average(weights, spacing)
        self._take_samples(delay=0)

    def advance(self) -> None:
        self._take_samples(self._stride - len(self._window))

    def _take_samples(self, delay: int) -> None:
        self._vectors = self._waves.sample(delay, self._window)
        if len(self._vectors) % LANES:
            later = self._waves.sample(self._stride - len(self._window), self._window)
            self._vectors = np.vstack((self._vectors, later))

    def samples(self) -> Iterator[Block]:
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

    def products(self, samples: float) -> float:
        filtering = sum(len(weights) * spacing for weights, spacing in self._stages)
        return self.starts * filtering + self._stride * samples

    def destroy(self) -> None:
        self._waves.destroy()

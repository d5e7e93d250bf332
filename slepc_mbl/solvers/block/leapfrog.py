"""The leapfrog recurrence, which treats the diagonal implicitly as Du Fort and Frankel did.

A level at λ from the target turns by the angle θ in each step, where tan θ = λτ. Times here count
in double steps, so its phase is 2θ for each.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from slepc_mbl.kernels.leapfrog import Coefficients
from slepc_mbl.kernels.step import LANES
from slepc_mbl.parallel.blocks import Block
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.recurrence import steps_between_pauses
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
    def __init__(
        self, problem: Problem, band: Band, settings: Settings, starts: int | None
    ) -> None:
        self._problem, self._step, self.noise = problem, settings.step, settings.noise
        self._waves = problem.operator.waves(
            problem.device,
            problem.meter,
            problem.sigma,
            coefficients(settings),
            settings.dtype,
            starts and starts // 2,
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
        self._vectors = self._partial = np.empty((0, problem.layout.rows))
        self._at_once = steps_between_pauses(problem, self.starts)
        self._stage = self._done = 0  # of the call that is under way; it counts weights or times

    def _phase(self, energy: float) -> float:
        return 2 * math.atan((energy - self._problem.sigma) * self._step)

    def filter_into_band(self, pause: Callable[[], None]) -> None:
        if not (self._stage or self._done):
            self._waves.randomize(self._problem.random)
        for weights, spacing in self._stages[self._stage :]:
            while self._done < len(weights):
                some = weights[self._done :][: max(1, self._at_once // spacing)]
                self._waves.accumulate(some, spacing)
                self._done += len(some)
                pause()
            self._waves.restart_from_sums()
            self._stage, self._done = self._stage + 1, 0
        self._take_samples(pause, waited=self._done if len(self._partial) else self._wait)
        self._stage = 0

    def advance(self, pause: Callable[[], None]) -> None:
        self._take_samples(pause, waited=self._done)

    @property
    def _wait(self) -> int:
        return self._stride - len(self._window)

    def _take_samples(self, pause: Callable[[], None], waited: int) -> None:
        """Until they fill whole blocks. A pause between two must keep the first."""
        while True:
            while waited < self._wait:
                times = min(self._at_once, self._wait - waited)
                self._waves.advance(times)
                self._done = waited = waited + times
                pause()
            self._partial = np.vstack((self._partial, self._waves.sample(self._window)))
            self._done = waited = 0
            if len(self._partial) % LANES == 0:
                self._vectors, self._partial = self._partial, np.empty(self._partial[:0].shape)
                return

    def state(self) -> tuple[dict[str, Any], Iterator[np.ndarray]]:
        summing, vectors = self._waves.state()
        facts = {"stage": self._stage, "done": self._done, "summing": summing}
        return facts | {"partial": len(self._partial)}, chain(self._partial, vectors)

    def restore(self, facts: dict[str, Any], vectors: Iterator[np.ndarray]) -> None:
        self._stage, self._done = facts["stage"], facts["done"]
        self._partial = np.vstack((self._partial, *islice(vectors, facts["partial"])))
        self._waves.restore(facts["summing"], vectors)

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

"""A polynomial in H that passes one band of energies and damps all others."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from slepc_mbl.kernels.updates import Step
from slepc_mbl.parallel.blocks import Block, Blocks
from slepc_mbl.solvers.problem import Spectrum


def kaiser(times: np.ndarray, damping: float) -> np.ndarray:
    """The window at times from −1 to 1. NumPy's is so slow that it shows in a short chain."""
    return special.i0(damping * np.sqrt(1 - times**2))


class BandFilter:
    """A box of angles [low, high], smoothed by a Kaiser window.

    Further than `skirt` outside the box, the gain is about exp(−damping).
    """

    def __init__(
        self, spectrum: Spectrum, low: float, high: float, skirt: float, damping: float
    ) -> None:
        self._spectrum = spectrum
        self.degree = self.degree_for(skirt, damping)
        orders = np.arange(self.degree + 1)
        window = kaiser(orders / self.degree, damping)
        middle = (low + high) / 2
        series = window * np.cos(orders * middle) * np.sinc(orders * (high - low) / (2 * np.pi))
        series[0] /= 2
        self.series = series / (series @ np.cos(orders * middle))

    @staticmethod
    def degree_for(skirt: float, damping: float) -> int:
        return max(2, math.ceil(damping / skirt))

    def gain(self, energy: float) -> float:
        orders = np.arange(self.degree + 1)
        return float(self.series @ np.cos(orders * self._spectrum.angle(energy)))

    def advance(self, blocks: Blocks, done: int, steps: int) -> None:
        """Clenshaw's recurrence on `blocks.work[0]`, in the last two blocks. `done` is even."""
        source, *_, current, previous = blocks.work
        shift, scale, *_ = self._spectrum.step()
        if not done:
            blocks.clear(current)
            blocks.clear(previous)
        weights = self.series[:0:-1][done : done + steps].tolist()
        blocks.recur(previous, current, Step(shift, scale, True), weights, source)

    def finish(self, blocks: Blocks) -> Block:
        """After `degree` steps. The result is in one of the last two blocks."""
        source, *_, current, previous = blocks.work
        if self.degree % 2:
            previous, current = current, previous
        shift, scale, *_ = self._spectrum.step()
        blocks.step(current, previous, Step(shift, scale / 2, True, self.series[0]), source)
        return previous

    def apply(self, blocks: Blocks) -> Block:
        self.advance(blocks, 0, self.degree)
        return self.finish(blocks)

"""Estimate the density of states, and choose from it the band that the block solver searches."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import fft

from slepc_mbl.kernels.updates import LANES
from slepc_mbl.solvers.problem import Problem

_SETTLED = 0.2  # relative change of the band, when the resolution doubles
_MOMENTS_AT_AN_EDGE = 256
_ALIASING = 1.12  # lengthens the stride: the band's faint rims alias, which saves basis vectors
_WIDTHS = np.geomspace(1e-9, 4, 600)  # the angles on which counts of levels are inverted


class Band(NamedTuple):
    """In angles. The filter's box is [low, high]; its skirts make up the rest of the band."""

    low: float
    high: float
    skirt: float
    levels: float
    density: float  # levels for each unit of angle: as the average level sees it, or a denser end
    reach: float  # the distance in energy from the target within which the wanted levels lie
    slope: float  # energy for each unit of angle
    multiplet: bool = False  # it holds far more than `levels`, in the hope that they are degenerate

    @property
    def half_width(self) -> float:
        """In energy."""
        return self.slope * ((self.high - self.low) / 2 + self.skirt)

    @property
    def stride(self) -> float:
        """The Chebyshev steps between snapshots that just tell its levels apart."""
        return _ALIASING * 2 * np.pi * self.density / self.levels


def most_snapshots(levels: float) -> int:
    """For a band of that many levels, unless some are degenerate. As a rule it takes one each."""
    return int(1.2 * levels) + 10 * LANES


def _moments(problem: Problem, count: int) -> Iterator[np.ndarray]:
    """Estimates of Tr T_k(x) for k below `count`; and then twice as many, again and again."""
    stream, moments = problem.traces(), np.empty(0)
    while True:
        parts = problem.backend.xp.stack(list(islice(stream, len(moments) or count)))
        yield (moments := np.append(moments, problem.layout.sum(parts)))


def _levels_below_angle(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel polynomial method, with Jackson's damping, integrated from angle 0."""
    size = len(moments)
    orders, phase = np.arange(1, size), np.pi / (size + 1)
    damping = (1 - orders / (size + 1)) * np.cos(orders * phase)
    damping += np.sin(orders * phase) / np.tan(phase) / (size + 1)
    angles = np.linspace(0, np.pi, 4 * size + 1)
    waves = fft.dst(damping * moments[1:] / orders, type=1, n=len(angles) - 2)
    return angles, np.maximum.accumulate((moments[0] * angles + np.pad(waves, 1)) / np.pi)


def _band(problem: Problem, moments: np.ndarray, wanted: float, spare: float) -> Band:
    angles, counts = _levels_below_angle(moments)
    spectrum, sigma, widths = problem.spectrum, problem.sigma, _WIDTHS

    def held(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.interp(high, angles, counts) - np.interp(low, angles, counts)

    reaches = widths * spectrum.radius
    reach = np.interp(
        wanted, held(spectrum.angle(sigma + reaches), spectrum.angle(sigma - reaches)), reaches
    )
    low, high = spectrum.angle(sigma + reach), spectrum.angle(sigma - reach)
    margin = min(float(np.interp(wanted + spare, held(low - widths, high + widths), widths)), 1.0)
    # A spike of degenerate levels would shrink the band, and lengthen the filter, without end.
    margin = max(margin, 0.1 / len(moments))
    # An error in the reach moves both ends by one energy, which is a wider angle near an edge.
    farther = reach + margin / 2 * spectrum.radius * np.sin([low, high]).max()
    low = min(low, spectrum.angle(sigma + farther) + margin / 2)
    high = max(high, spectrum.angle(sigma - farther) - margin / 2)

    grid = np.linspace(max(0, low - margin), min(np.pi, high + margin), 65)
    cells = held(grid[:-1], grid[1:]) + 1e-3
    at_ends = np.interp([low, high], grid[:-1] / 2 + grid[1:] / 2, cells)
    density = max((cells @ cells) / cells.sum(), *at_ends) / (grid[1] - grid[0])
    # The inner part of a skirt still passes levels well, so the box can be inside the window.
    inset = min((high - low) / 2, 0.4 * margin)
    slope = spectrum.radius * max(np.sin((high + low) / 2), (high - low) / 2 + margin)
    return Band(
        low + inset, high - inset, margin + inset, cells.sum(), density, float(reach), slope
    )


def _around_multiplet(band: Band, moments: np.ndarray, levels: float) -> Band | None:
    """If the window ends in a spike that has gaps around it, the filter's skirts can lie there."""
    (angles, counts), blur = _levels_below_angle(moments), 6 * np.pi / len(moments)
    inner, outer = (
        np.ptp(np.interp([band.low - margin, band.high + margin], angles, counts))
        for margin in (blur, 2 * blur)
    )
    if inner < 2 * levels or outer > 1.01 * inner:
        return None
    low, high = max(0.0, band.low - blur), min(np.pi, band.high + blur)
    return Band(low, high, blur, levels, levels / (high - low + 2 * blur), *band[5:7], True)


def levels_to_the_edge(problem: Problem) -> float:
    """Roughly, from the target to the nearer edge of the spectrum."""
    moments = next(_moments(problem, _MOMENTS_AT_AN_EDGE))
    (angles, counts), angle = _levels_below_angle(moments), problem.spectrum.angle(problem.sigma)
    above = problem.layout.comm.bcast(float(np.interp(angle, angles, counts)))
    return above if angle < np.pi / 2 else problem.layout.dimension - above


def find_band(problem: Problem, wanted: float, spare: float, multiplets: bool) -> Band:
    """With about `wanted` levels in its window, and `spare` ones around them."""
    stream = _moments(problem, max(64, problem.layout.dimension // 200))
    moments = next(stream)

    def band_from(some: np.ndarray) -> Band:
        return problem.layout.compute_on_root(lambda: _band(problem, some, wanted, spare))

    coarse = band_from(moments[: len(moments) // 2])
    while True:
        fine = band_from(moments)
        if multiplets:
            around = partial(_around_multiplet, fine, moments, wanted + spare)
            if band := problem.layout.compute_on_root(around):
                return band
        if (
            abs(coarse.skirt / fine.skirt - 1) < _SETTLED
            or len(moments) > problem.layout.dimension / 8
        ):
            return fine
        moments, coarse = next(stream), fine

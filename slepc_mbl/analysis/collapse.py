"""Finite-size scaling: the h_c and ν that put all lengths on one curve of (h − h_c) L^(1/ν)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize

from slepc_mbl.analysis.averages import Estimate
from slepc_mbl.analysis.crossings import (
    DIRECTIONS,
    HOLDS,
    UNKNOWN,
    WIDEST,
    NoCrossing,
    Window,
    rough_crossing,
    usable,
)
from slepc_mbl.analysis.curves import Curve, Family, Misfit, misfit_of, spread

_DEGREES = range(3, 9)
_POWERS = 0.1, 5.0  # the range of 1/ν
_FEWEST_STRENGTHS, _SPARE_POINTS = 5, 2
_NEWTON_STEPS, _NUDGE = 8, 1e-5
_POOR = 0.002  # the chance of its χ², under which a collapse is called poor


class Collapse(NamedTuple):
    quantity: str
    h_c: Estimate = UNKNOWN
    nu: Estimate = UNKNOWN
    status: str = "ok"
    window: Window = None
    misfit: Misfit = Misfit()


class _Points:
    """Of all lengths together. A *trial* is a pair of h_c and 1/ν."""

    def __init__(self, curves: Mapping[int, Curve]) -> None:
        self.h = np.concatenate([curve.x for curve in curves.values()])
        self.ensembles = [each for curve in curves.values() for each in curve.ensembles]
        self._lengths = np.array([each.point.L for each in self.ensembles])
        self._errors = np.concatenate([curve.error for curve in curves.values()])
        values = [np.column_stack((curve.y, curve.resampled())) for curve in curves.values()]
        self.values = np.vstack(values).T / self._errors  # the means, then their resamplings
        self.bounds = np.array([(self.h.min(), self.h.max()), _POWERS]).T

    def misses(self, trials: np.ndarray, values: np.ndarray, degree: int) -> np.ndarray:
        """From the best common curve for each trial: a polynomial that levels off at its ends."""
        x = (self.h - trials[:, :1]) * self._lengths ** trials[:, 1:]
        squeezed = np.tanh(x / np.abs(x).max(axis=1, keepdims=True))
        basis = np.linalg.qr(chebyshev.chebvander(squeezed, degree) / self._errors[:, None])[0]
        return values - (basis @ (values[:, None] @ basis).swapaxes(1, 2))[:, :, 0]

    def fit_means(self, degree: int) -> optimize.OptimizeResult:
        means, strengths = self.values[:1], np.linspace(self.h.min(), self.h.max(), 17)[1:-1]
        grid = np.array([*product(strengths, np.geomspace(0.2, 4, 10))])
        start = grid[(self.misses(grid, means, degree) ** 2).sum(axis=1).argmin()]
        return optimize.least_squares(
            lambda trial: self.misses(trial[None], means, degree)[0], start, bounds=self.bounds
        )

    def fit_resamplings(self, start: np.ndarray, degree: int) -> np.ndarray:
        """By Gauss–Newton steps, for all of them at once."""
        values = np.where(np.isfinite(self.values[1:]), self.values[1:], self.values[0])
        trials = np.tile(start, (len(values), 1))
        for _ in range(_NEWTON_STEPS):
            misses = self.misses(trials, values, degree)
            moved = [self.misses(trials + step, values, degree) for step in _NUDGE * np.eye(2)]
            slopes = (np.stack(moved, axis=2) - misses[:, :, None]) / _NUDGE
            steps = (np.linalg.pinv(slopes) @ misses[:, :, None])[:, :, 0]
            trials = np.clip(trials - steps, *self.bounds)
        return trials


def _near_the_crossing(
    curves: dict[int, Curve], direction: int, window: Window
) -> dict[int, Curve]:
    curves = {L: kept for L, curve in curves.items() if len((kept := usable(curve, window)).x)}
    if len(curves) < 2:
        raise NoCrossing("needs 2 lengths with 2 samples or more")
    shortest, *longer = curves.values()
    for curve in reversed(longer):  # the longest chain may have too few samples to tell
        try:
            centre = rough_crossing((shortest, curve), direction)
            break
        except NoCrossing:
            if curve is longer[0]:
                raise
    if window is None:
        offsets = np.sort(np.abs(shortest.x - centre))
        reach = max(WIDEST * centre, offsets[:_FEWEST_STRENGTHS][-1])
        curves = {L: curve.where(np.abs(curve.x - centre) <= reach) for L, curve in curves.items()}
    return {L: curve for L, curve in curves.items() if len(curve.x)}


def _collapse(quantity: str, points: _Points) -> Collapse:
    """The polynomial's degree is the one with the least χ² + 2 × its parameters."""
    degrees = [each for each in _DEGREES if each + 3 + _SPARE_POINTS <= len(points.h)]
    if not degrees:
        raise NoCrossing("needs more values of h near the crossing")
    fits = {degree: points.fit_means(degree) for degree in degrees}
    degree = min(fits, key=lambda each: fits[each].cost + each)
    best = fits[degree]
    if np.isclose(best.x, points.bounds, rtol=1e-3).any():
        raise NoCrossing("no collapse: the best h_c or nu lies at the end of its range")
    misfit = misfit_of(best.fun, points.ensembles, parameters=degree + 3)
    widening = math.sqrt(misfit.chi2 / misfit.dof) if misfit.chance < HOLDS else 1.0
    strengths, powers = points.fit_resamplings(best.x, degree).T
    return Collapse(
        quantity,
        Estimate(best.x[0], widening * spread(strengths)),
        Estimate(1 / best.x[1], widening * spread(1 / powers)),
        "ok" if misfit.chance > _POOR else "poor: the curves differ beyond their errors",
        (float(points.h.min()), float(points.h.max())),
        misfit,
    )


def find_collapses(family: Family, window: Window = None) -> list[Collapse]:
    """`window` is the range of h; by default it is centred on the crossing."""
    found = []
    for quantity, direction in DIRECTIONS.items():
        try:
            curves = _near_the_crossing(family.against_h(quantity), direction, window)
            found.append(_collapse(quantity, _Points(curves)))
        except NoCrossing as reason:
            found.append(Collapse(quantity, status=str(reason)))
    return found

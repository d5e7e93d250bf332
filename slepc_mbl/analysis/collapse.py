"""Finite-size scaling: the h_c and ν that put all lengths on one curve of (h − h_c) L^(1/ν)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, optimize

from slepc_mbl.analysis.averages import Estimate
from slepc_mbl.analysis.crossings import MARGINAL, Crossing, cross, find_crossings, usable
from slepc_mbl.analysis.curves import Curve, Family
from slepc_mbl.analysis.fitting import (
    OK,
    UNDETERMINED,
    UNKNOWN,
    Misfit,
    NoFit,
    Window,
    combined,
    estimate_of,
    is_determined,
    misfit_of,
    whitening,
)

COLLAPSING = ("z2", "r", "S/L")
_DEGREES = range(3, 9)
_POWERS = 0.1, 5.0  # the range of 1/ν
_REACHES = (0.6, 0.5, 0.4, 0.3)  # of the windows, as shares of the crossing's h
_FEWEST_STRENGTHS, _SPARE_POINTS = 5, 2
_POOR = 0.002  # the chance of its χ², under which a collapse is called poor
_DRIFTING = 2.0  # standard errors in the crossings' slope


class Collapse(NamedTuple):
    quantity: str
    h_c: Estimate = UNKNOWN
    nu: Estimate = UNKNOWN
    status: str = OK
    window: Window = None  # the widest one, to which the misfit belongs
    misfit: Misfit = Misfit()
    curve: tuple[np.ndarray, np.ndarray] | None = None  # the common one, in that window


class _Fit(NamedTuple):
    trials: np.ndarray  # of h_c, and of 1/ν
    window: tuple[float, float]
    misfit: Misfit
    curve: Callable[[float, float], tuple[np.ndarray, np.ndarray]]  # for an h_c and a ν


class _Points:
    """Of all lengths together. A *guess* is a pair of h_c and 1/ν."""

    def __init__(self, curves: list[Curve]) -> None:
        self._h = np.concatenate([curve.x for curve in curves])
        self._lengths = np.array([each.point.L for curve in curves for each in curve.ensembles])
        self._freedom = np.concatenate([curve.samples - 1 for curve in curves])
        self._white = whitening(linalg.block_diag(*(curve.covariance() for curve in curves)))
        self._trials = (self._white @ np.vstack([curve.trials() for curve in curves])).T
        self._bounds = np.array([(self._h.min(), self._h.max()), _POWERS]).T

    def _misses(self, guesses: np.ndarray, values: np.ndarray, degree: int) -> np.ndarray:
        """From the best common curve for each guess: a polynomial that levels off at its ends."""
        x = (self._h - guesses[:, :1]) * self._lengths ** guesses[:, 1:]
        squeezed = np.tanh(x / np.abs(x).max(axis=1, keepdims=True))
        basis = np.linalg.qr(self._white @ chebyshev.chebvander(squeezed, degree))[0]
        return values - (basis @ (values[:, None] @ basis).swapaxes(1, 2))[:, :, 0]

    def curve(self, h_c: float, nu: float, degree: int) -> tuple[np.ndarray, np.ndarray]:
        x = (self._h - h_c) * self._lengths ** (1 / nu)
        grid = np.linspace(x.min(), x.max(), 101)
        at_points, on_grid = (
            chebyshev.chebvander(np.tanh(each / np.abs(x).max()), degree) for each in (x, grid)
        )
        return grid, on_grid @ np.linalg.lstsq(self._white @ at_points, self._trials[0], None)[0]

    def fit(self) -> _Fit | None:
        """The polynomial's degree is the one with the least χ² + 2 × its parameters."""
        degrees = [each for each in _DEGREES if each + 3 + _SPARE_POINTS <= len(self._h)]
        if not degrees:
            return None
        means, (low, high) = self._trials[:1], self._bounds[:, 0].tolist()
        grid = np.array([*product(np.linspace(low, high, 17)[1:-1], np.geomspace(0.2, 4, 10))])
        start = grid[(self._misses(grid, means, degrees[:3][-1]) ** 2).sum(axis=1).argmin()]
        fits = {
            degree: optimize.least_squares(
                lambda guess, degree: self._misses(guess[None], means, degree)[0],
                start,
                bounds=self._bounds,
                ftol=1e-5,
                args=[degree],
            )
            for degree in degrees
        }
        degree = min(fits, key=lambda each: fits[each].cost + each)
        best = fits[degree]
        if np.isclose(best.x, self._bounds, rtol=1e-3).any():
            raise NoFit("no collapse: the best h_c or nu lies at the end of its range")
        # The resamplings move the fit so little that one Gauss–Newton step follows them.
        moved = self._misses(best.x[None], self._trials, degree) - best.fun
        trials = np.clip(best.x - moved @ np.linalg.pinv(best.jac).T, *self._bounds)
        misfit = misfit_of(best.fun, self._freedom, degree + 3)
        return _Fit(trials.T, (low, high), misfit, partial(self.curve, degree=degree))


def _crossing(quantity: str, curves: list[Curve], window: Window) -> Crossing:
    """The clearest one of the shortest chain, since the longest may have too few samples."""
    if len(curves) < 2:
        raise NoFit("needs 2 lengths with 2 samples or more")
    found = [cross(Crossing(quantity, 0, 0), curves[0], other, window) for other in curves[1:]]
    if not (seen := [each for each in found if each.window]):
        raise NoFit(found[0].status)
    return max(seen, key=lambda each: each.significance)


def _windows(h: np.ndarray, centre: float, window: Window) -> list[tuple[float, float]]:
    offsets = np.abs(h - centre)
    scale = offsets.max() / _REACHES[0] if window else centre
    least = np.sort(offsets)[:_FEWEST_STRENGTHS][-1]
    inside = (h[offsets <= max(share * scale * (1 + 1e-9), least)] for share in _REACHES)
    return list(dict.fromkeys((each[0], each[-1]) for each in inside))


def _collapse(quantity: str, family: Family, window: Window, drifts: bool) -> Collapse:
    curves = [usable(curve, window) for curve in family.against_h(quantity).values()]
    crossing = _crossing(quantity, curves := [each for each in curves if len(each.x)], window)
    fits: list[_Fit] = []
    for each in _windows(curves[0].x, crossing.estimate.value, window):
        inside = [usable(curve, each) for curve in curves]
        fits += filter(None, [_Points([curve for curve in inside if len(curve.x)]).fit()])
    if not fits:
        raise NoFit("needs more values of h near the crossing")
    strengths, powers = (
        combined(np.array([fit.trials[which] for fit in fits]), np.ones(len(fits)))
        for which in (0, 1)
    )
    _, widest, misfit, curve = fits[0]
    h_c, nu = (estimate_of(each, misfit.widening) for each in (strengths, 1 / powers))
    doubts = {
        "drifting: the crossings move with L": drifts,
        "poor: the curves differ beyond their errors": misfit.chance <= _POOR,
        f"{MARGINAL}: the curves hardly cross": crossing.status == MARGINAL,
        f"{UNDETERMINED}: the data hardly fix h_c and nu": not all(map(is_determined, (h_c, nu))),
    }
    return Collapse(
        quantity,
        h_c,
        nu,
        "; ".join(doubt for doubt, applies in doubts.items() if applies) or OK,
        widest,
        misfit,
        curve(h_c.value, nu.value),
    )


def find_collapses(
    family: Family, window: Window = None, crossings: list[Crossing] | None = None
) -> list[Collapse]:
    """`window` is the widest range of h; by default the windows are centred on the crossing."""
    crossings = find_crossings(family, window) if crossings is None else crossings
    drifting = {c.quantity for c in crossings if abs(c.slope.value) > _DRIFTING * c.slope.error}
    found = []
    for quantity in filter(family.holds, COLLAPSING):
        try:
            found.append(_collapse(quantity, family, window, quantity in drifting))
        except NoFit as reason:
            found.append(Collapse(quantity, status=str(reason)))
    return found

"""The paper's estimate of the transition: where the curves of two lengths cross, as 1/L → 0."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from slepc_mbl.analysis.averages import Estimate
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
    normal_scores,
    whitening,
)

CROSSING = ("z2", "r", "S/L", "kl_divergence")
MARGINAL = "marginal"
NONE_SEEN = "no crossing: the curves don't change order beyond their errors"
_SEEN, _CLEAR = 2.0, 3.0  # standard errors, on the weaker side
_CROSSES_BACK = 4.5  # the same, for one point in the wrong order
_FEWEST_STRENGTHS = 4
_DEGREES = (2, 3, 4)
_POINTS_ON_A_SIDE = (1, 2, 3, 4, 5, 6, 8, 11, 16, 24, 36)
_FARTHEST = 2.0  # as a factor in h: no polynomial follows a whole sigmoid
_NEGLIGIBLE = 0.03  # of the best fit's weight
_MOST_MISSES = 0.16  # of the resamplings


class Difference(NamedTuple):
    """The longer chain's means minus the shorter one's, at the h that both have."""

    h: np.ndarray
    trials: np.ndarray
    covariance: np.ndarray
    freedom: np.ndarray

    @classmethod
    def of(cls, short: Curve, long: Curve) -> Difference:
        short, long = short.where(np.isin(short.x, long.x)), long.where(np.isin(long.x, short.x))
        if len(short.x) < _FEWEST_STRENGTHS:
            raise NoFit(
                f"needs {_FEWEST_STRENGTHS} values of h with 2 samples or more for both lengths"
            )
        covariance = short.covariance() + long.covariance()
        roughness = sum(each.error**4 / (each.samples - 1) for each in (short, long))  # Welch
        freedom = covariance.diagonal() ** 2 / roughness
        return cls(short.x, long.trials() - short.trials(), covariance, freedom)

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    @property
    def scores(self) -> np.ndarray:
        return normal_scores(self.trials[:, 0] / self.error, self.freedom)

    def part(self, start: int, stop: int | None) -> Difference:
        span = slice(start, stop)
        return Difference(
            self.h[span], self.trials[span], self.covariance[span, span], self.freedom[span]
        )

    @property
    def significance(self) -> float:
        """Of all its points together, in standard errors."""
        return self.scores.sum() / math.sqrt(1 / self.error @ self.covariance @ (1 / self.error))


class Crossing(NamedTuple):
    """h_c^order(L) is where the curves for L − order and L + order meet. L = inf is the limit."""

    quantity: str
    order: int
    L: float
    estimate: Estimate = UNKNOWN
    status: str = OK
    significance: float = math.nan  # on the weaker side
    slope: Estimate = UNKNOWN  # of the extrapolation, in 1/L
    trials: np.ndarray = np.empty(0)
    difference: Difference | None = None
    fit: tuple[np.ndarray, np.ndarray] | None = None  # the best one's curve, window and misfit
    window: Window = None
    misfit: Misfit = Misfit()


class _Change(NamedTuple):
    """Of the difference's sign."""

    significance: float  # on the weaker side
    place: int  # of the first point after it
    sign: int  # after it


def _change(difference: Difference) -> _Change:
    """Either side may be the thermal one."""
    changes = []
    for sign in (1, -1):
        scores = sign * difference.scores
        wrong_before = np.cumsum(np.maximum(scores[:-1], 0) ** 2)
        wrong_after = np.cumsum(np.minimum(scores[:0:-1], 0) ** 2)[::-1]
        place = 1 + int(np.argmin(wrong_before + wrong_after))
        before, after = difference.part(0, place), difference.part(place, None)
        weaker = min(-sign * before.significance, sign * after.significance)
        changes.append(_Change(weaker, place, sign))
    return max(changes)


def _warped(h: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    """From −1 to 1. Like ln h, it gives more room to the steep side at small h."""
    low, high = window
    bent, ends = (each / (each + (low + high) / 2) for each in (h, np.array(window)))
    return np.interp(bent, ends, (-1, 1))


class _Fit(NamedTuple):
    window: tuple[float, float]
    coefficients: np.ndarray  # of the warped h, with a column for each trial
    misfit: Misfit

    @property
    def merit(self) -> float:
        """Akaike's, where a point that is left out counts as a parameter (Jay and Neil)."""
        return self.misfit.dof - self.misfit.chi2 / 2

    def curves(self) -> tuple[np.ndarray, np.ndarray]:
        """A grid of h, and each trial's values on it."""
        grid = np.linspace(*self.window, 49)
        powers = polynomial.polyvander(_warped(grid, self.window), len(self.coefficients) - 1)
        return grid, (powers @ self.coefficients).T

    def roots(self, sign: int) -> np.ndarray:
        """For each trial, the root nearest the middle; or else the end beyond which it lies."""
        grid, values = self.curves()
        values = sign * values
        rises = (values[:, :-1] <= 0) & (values[:, 1:] > 0)
        cell = np.where(rises, np.abs(grid[1:] - grid.mean()), np.inf).argmin(axis=1)
        left, right = np.take_along_axis(values, cell[:, None] + (0, 1), axis=1).T
        with np.errstate(all="ignore"):
            inside = grid[cell] + (grid[1] - grid[0]) * left / (left - right)
        return np.where(rises.any(axis=1), inside, np.where(values.sum(axis=1) > 0, *self.window))


def _fits(difference: Difference, place: int, farthest: float) -> Iterator[_Fit]:
    h = difference.h
    room = np.sum(h[:place] >= h[place - 1] / farthest), np.sum(h[place:] <= h[place] * farthest)
    sides = (
        {min(count, max(near, 3), there) for count in _POINTS_ON_A_SIDE}
        for near, there in zip(room, (place, len(h) - place), strict=True)
    )
    for before, after in product(*map(sorted, sides)):
        part = difference.part(place - before, place + after)
        window, white = (float(part.h[0]), float(part.h[-1])), whitening(part.covariance)
        values = white @ part.trials
        every = white @ polynomial.polyvander(_warped(part.h, window), max(_DEGREES))
        for degree in (each for each in _DEGREES if each < before + after):
            powers = every[:, : degree + 1]
            coefficients = np.linalg.solve(powers.T @ powers, powers.T) @ values
            scores = values[:, 0] - powers @ coefficients[:, 0]
            yield _Fit(window, coefficients, misfit_of(scores, part.freedom, degree + 1))


def _located(found: Crossing, difference: Difference, farthest: float) -> Crossing:
    significance, place, sign = _change(difference)
    found = found._replace(difference=difference, significance=significance)
    if significance < _SEEN:
        return found._replace(status=NONE_SEEN)
    beside = sign * difference.scores * np.sign(np.arange(len(difference.h)) - place + 0.5)
    if beside[max(0, place - 4) : place + 4].min() < -_CROSSES_BACK:
        return found._replace(status="no fit holds: the curves cross more than once")
    fits = sorted(_fits(difference, place, farthest), key=lambda fit: -fit.merit)
    weights = np.exp([fit.merit - fits[0].merit for fit in fits])
    weights = weights[weights > _NEGLIGIBLE]
    roots = np.array([fit.roots(sign) for fit in fits[: len(weights)]])
    misses = np.array(
        [np.isin(each, fit.window).mean() for each, fit in zip(roots, fits, strict=False)]
    )
    reliable = misses <= _MOST_MISSES
    weights = weights * reliable if reliable.any() else weights
    best, trials = fits[weights.argmax()], combined(roots, weights)
    (grid, curves), estimate = best.curves(), estimate_of(trials)
    return found._replace(
        estimate=estimate,
        status=OK
        if significance >= _CLEAR and reliable.any() and is_determined(estimate)
        else MARGINAL,
        trials=trials,
        fit=(grid, curves[0]),
        window=best.window,
        misfit=best.misfit,
    )


def usable(curve: Curve, window: Window) -> Curve:
    low, high = window or (-math.inf, math.inf)
    return curve.where((curve.error > 0) & (low <= curve.x) & (curve.x <= high))


def cross(found: Crossing, short: Curve, long: Curve, window: Window) -> Crossing:
    try:
        difference = Difference.of(usable(short, window), usable(long, window))
    except NoFit as reason:
        return found._replace(status=str(reason))
    return _located(found, difference, 1e300 if window else _FARTHEST)


def _extrapolate(limit: Crossing, crossings: list[Crossing]) -> Crossing:
    found = [crossing for crossing in crossings if crossing.status == OK]
    if len(found) < 2:
        return limit._replace(status="needs clear crossings at 2 lengths")
    x, trials = [1 / each.L for each in found], np.array([each.trials for each in found])
    weights = [1 / max(each.estimate.error, 1e-12) for each in found]
    line = polynomial.polyfit(x, trials, 1, w=weights)
    misses = trials.T - polynomial.polyval(x, line)
    # Neighbouring crossings share a curve, so χ² needs their covariance.
    inverse = np.linalg.pinv(np.cov(misses[1:].T), 1e-10, hermitian=True)
    misfit = Misfit(float(misses[0] @ inverse @ misses[0]) * (len(found) > 2), len(found) - 2)
    estimate, slope = (estimate_of(each, misfit.widening) for each in line)
    status = OK if is_determined(estimate) else f"{UNDETERMINED}: its error is too large"
    return limit._replace(status=status, estimate=estimate, slope=slope, misfit=misfit)


def find_crossings(family: Family, window: Window = None) -> list[Crossing]:
    """`window` is the widest range of h for any fit; by default each lies around its root."""
    results = []
    for quantity in filter(family.holds, CROSSING):
        curves = family.against_h(quantity)
        for order in (1, 2):
            series = [
                cross(Crossing(quantity, order, L + order), curve, curves[L + 2 * order], window)
                for L, curve in curves.items()
                if L + 2 * order in curves
            ]
            if series:
                results += [*series, _extrapolate(Crossing(quantity, order, math.inf), series)]
    return results

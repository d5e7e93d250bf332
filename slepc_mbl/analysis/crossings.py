"""The paper's estimate of the transition: where cubic fits for two lengths cross, as 1/L → 0."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from slepc_mbl.analysis.averages import Estimate
from slepc_mbl.analysis.curves import Curve, Family, Misfit, fit_polynomial, rising_roots, spread

# The sign of (longer chain − shorter chain) on the localized side.
DIRECTIONS = {"z2": 1, "r": -1, "S/L": -1}
_DEGREE = 3
WIDEST = 0.45  # of the crossing's h: one cubic can't follow a whole sigmoid
_FEWEST_IN_WIDEST = 6
_NARROWING = 0.85  # from one window's number of points to the next one's
_WINDOWS_TO_POOL = 4
HOLDS = 0.1  # the least chance of its χ² at which a window holds
_LAST_RESORT = 0.002  # the same, if none does; chance alone must rarely cost a crossing
_SIGNIFICANCE = 2.0
_MOST_MISSES = 0.16  # of the resamplings
UNKNOWN = Estimate(math.nan, math.nan)

Window = tuple[float, float] | None
Pair = tuple[Curve, Curve]  # of the shorter chain, and of the longer


class Crossing(NamedTuple):
    """h_c^order(L) is where the curves for L − order and L + order meet. L = inf is the limit."""

    quantity: str
    order: int
    L: float
    estimate: Estimate
    status: str = "ok"
    slope: float = math.nan  # of the extrapolation, in 1/L
    resampled: np.ndarray = np.empty(0)
    window: Window = None  # the widest one that holds
    misfit: Misfit = Misfit()


class _Meeting(NamedTuple):
    """Of the two fits in one window."""

    roots: np.ndarray  # for the means, then for each resampling
    window: tuple[float, float]
    misfit: Misfit


class NoCrossing(Exception):
    pass


def _scores(curves: Pair, direction: int) -> tuple[np.ndarray, np.ndarray]:
    """The h that both have, and their difference there in standard errors."""
    short, long = curves
    shared, in_short, in_long = np.intersect1d(short.x, long.x, return_indices=True)
    noise = np.hypot(short.error[in_short], long.error[in_long])
    return shared, direction * (long.y[in_long] - short.y[in_short]) / noise


def _changes_order(offsets: np.ndarray, scores: np.ndarray) -> bool:
    sides = (-scores[offsets < 0], scores[offsets > 0])
    return all(side.sum() > _SIGNIFICANCE * math.sqrt(len(side)) for side in sides)


def _locate(shared: np.ndarray, scores: np.ndarray) -> float:
    """Roughly where the difference changes sign, if it does so beyond its noise."""
    if len(shared) <= _DEGREE:
        raise NoCrossing(f"needs {_DEGREE + 1} values of h with 2 samples or more for both lengths")
    wrong_sign = [
        (np.maximum(scores[:cut], 0) ** 2).sum() + (np.minimum(scores[cut:], 0) ** 2).sum()
        for cut in range(1, len(shared))
    ]
    cut = 1 + int(np.argmin(wrong_sign))
    centre = float(shared[cut - 1 : cut + 1].mean())
    if not _changes_order(shared - centre, scores):
        raise NoCrossing("no crossing: the curves don't change order beyond their errors")
    return centre


def _meet(curves: Pair, direction: int, centre: float, reach: float, degree: int) -> _Meeting:
    short, long = (curve.where(np.abs(curve.x - centre) <= reach) for curve in curves)
    (fit_short, miss_short), (fit_long, miss_long) = (
        fit_polynomial(curve, centre, degree) for curve in (short, long)
    )
    low, high = max(short.x[0], long.x[0]), min(short.x[-1], long.x[-1])
    roots = centre + rising_roots(direction * (fit_long - fit_short), low - centre, high - centre)
    return _Meeting(roots, (float(low), float(high)), miss_short.plus(miss_long))


def _reaches(offsets: np.ndarray, scores: np.ndarray, widest: float) -> list[float]:
    """Of ever narrower windows. Fits would follow noise where the order no longer changes."""
    distances = np.sort(np.abs(offsets))
    count = max(int((distances <= widest).sum()), min(_FEWEST_IN_WIDEST, len(distances)))
    reaches = [distances[count - 1]]
    while (count := int(_NARROWING * count)) > _DEGREE:
        inside = np.abs(offsets) <= distances[count - 1]
        if not _changes_order(offsets[inside], scores[inside]):
            break
        reaches.append(distances[count - 1])
    return list(dict.fromkeys(reaches))


def _holding(curves: Pair, direction: int, centre: float, reaches: list[float]) -> list[_Meeting]:
    """The widest window whose fits hold, and the next narrower ones."""
    meetings = [_meet(curves, direction, centre, reach, _DEGREE) for reach in reaches]
    tested = [each for each in meetings if each.misfit.dof]
    for least_chance in (HOLDS, _LAST_RESORT):
        for first, meeting in enumerate(tested):
            if meeting.misfit.chance > least_chance:
                return tested[first:][:_WINDOWS_TO_POOL]
    if meetings[-1].misfit.dof:
        raise NoCrossing(f"no fit holds: cubics miss the means. Add values of h near {centre:g}")
    # Four points can't test a cubic, so its distance from a parabola stands in for the test.
    return [meetings[-1], _meet(curves, direction, centre, reaches[-1], _DEGREE - 1)]


def usable(curve: Curve, window: Window) -> Curve:
    low, high = window or (-math.inf, math.inf)
    return curve.where((curve.error > 0) & (low <= curve.x) & (curve.x <= high))


def rough_crossing(curves: Pair, direction: int) -> float:
    return _locate(*_scores(curves, direction))


def _cross(short: Curve, long: Curve, direction: int, window: Window) -> _Meeting:
    """The resamplings take the windows in turn, so that their spread includes that choice."""
    short, long = usable(short, window), usable(long, window)
    shared, scores = _scores((short, long), direction)
    centre = _locate(shared, scores)
    reaches = _reaches(shared - centre, scores, math.inf if window else WIDEST * centre)
    meetings = [
        each
        for each in _holding((short, long), direction, centre, reaches)
        if not math.isnan(each.roots[0]) and np.isnan(each.roots).mean() <= _MOST_MISSES
    ]
    if not meetings:
        raise NoCrossing("no crossing: the cubic fits don't meet reliably")
    roots = np.array([each.roots for each in meetings])
    draws = np.arange(roots.shape[1])
    pooled = roots[draws % len(roots), draws]
    pooled[0] = roots[:, 0].mean()
    return meetings[0]._replace(roots=pooled)


def _extrapolate(quantity: str, order: int, crossings: list[Crossing]) -> Crossing:
    found = [crossing for crossing in crossings if crossing.status == "ok"]
    if len(found) < 2:
        return Crossing(quantity, order, math.inf, UNKNOWN, "needs crossings at 2 lengths")
    values = np.array([[crossing.estimate.value, *crossing.resampled] for crossing in found])
    weights = [1 / max(crossing.estimate.error, 1e-12) for crossing in found]
    complete = values[:, np.isfinite(values).all(axis=0)]
    line = polynomial.polyfit([1 / crossing.L for crossing in found], complete, 1, w=weights)
    misses = complete.T - polynomial.polyval([1 / crossing.L for crossing in found], line)
    # Neighbouring crossings share a curve, so χ² needs their covariance.
    inverse = np.linalg.pinv(np.cov(misses[1:].T), 1e-10, hermitian=True)
    misfit = Misfit(float(misses[0] @ inverse @ misses[0]) * (len(found) > 2), len(found) - 2)
    widening = math.sqrt(misfit.chi2 / misfit.dof) if misfit.chance < HOLDS else 1.0
    estimate = Estimate(line[0, 0], widening * spread(line[0, 1:]))
    return Crossing(quantity, order, math.inf, estimate, slope=line[1, 0], misfit=misfit)


def find_crossings(family: Family, window: Window = None) -> list[Crossing]:
    """`window` is the widest range of h for any fit; by default each is centred on its root."""
    results = []
    for quantity, direction in DIRECTIONS.items():
        curves = family.against_h(quantity)
        for order in (1, 2):
            series = []
            for L in (shorter + order for shorter in curves if shorter + 2 * order in curves):
                try:
                    roots, used, misfit = _cross(
                        curves[L - order], curves[L + order], direction, window
                    )
                    found = Crossing(quantity, order, L, Estimate(roots[0], spread(roots[1:])))
                    series.append(found._replace(resampled=roots[1:], window=used, misfit=misfit))
                except NoCrossing as reason:
                    series.append(Crossing(quantity, order, L, UNKNOWN, str(reason)))
            if series:
                results += [*series, _extrapolate(quantity, order, series)]
    return results

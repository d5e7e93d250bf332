"""The paper's estimate of the transition: where cubic fits for two lengths cross, as 1/L → 0."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from slepc_mbl.analysis.averages import Estimate
from slepc_mbl.analysis.curves import Curve, Family, spread

# The sign of (longer chain − shorter chain) on the localized side.
DIRECTIONS = {"z2": 1, "r": -1, "S/L": -1}
_DEGREE = 3
_WINDOW = 0.45  # of the crossing's h: one cubic can't follow a whole sigmoid
_FEWEST_IN_WINDOW = 6
_SIGNIFICANCE = 2.0
_MOST_MISSES = 0.16  # of the resamplings
_UNKNOWN = Estimate(math.nan, math.nan)

Window = tuple[float, float] | None


class Crossing(NamedTuple):
    """h_c^order(L) is where the curves for L − order and L + order meet. L = inf is the limit."""

    quantity: str
    order: int
    L: float
    estimate: Estimate
    status: str = "ok"
    slope: float = math.nan  # of the extrapolation, in 1/L
    resampled: np.ndarray = np.empty(0)


class _NoCrossing(Exception):
    pass


def _locate(short: Curve, long: Curve, direction: int) -> float:
    """Roughly where the difference changes sign, if it does so beyond its noise."""
    shared, in_short, in_long = np.intersect1d(short.x, long.x, return_indices=True)
    if len(shared) <= _DEGREE:
        raise _NoCrossing(
            f"needs {_DEGREE + 1} values of h with 2 samples or more for both lengths"
        )
    noise = np.hypot(short.error[in_short], long.error[in_long])
    scores = direction * (long.y[in_long] - short.y[in_short]) / noise
    wrong_sign = [
        (np.maximum(scores[:cut], 0) ** 2).sum() + (np.minimum(scores[cut:], 0) ** 2).sum()
        for cut in range(1, len(shared))
    ]
    cut = 1 + int(np.argmin(wrong_sign))
    sides = (-scores[:cut], scores[cut:])
    if min(side.sum() / math.sqrt(len(side)) for side in sides) < _SIGNIFICANCE:
        raise _NoCrossing("no crossing: the curves don't change order beyond their errors")
    return float(shared[cut - 1 : cut + 1].mean())


def _fit(curve: Curve, centre: float, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The h used, and cubics in h − centre: for the means, then for each resampling."""
    if window is None:
        distance = np.abs(curve.x - centre)
        reach = max(_WINDOW * centre, np.sort(distance)[:_FEWEST_IN_WINDOW][-1])
        curve = curve.where(distance <= reach)
    values = np.column_stack((curve.y, curve.resampled()))
    return curve.x, polynomial.polyfit(curve.x - centre, values, _DEGREE, w=1 / curve.error)


def _rising_root(cubic: np.ndarray, low: float, high: float) -> float:
    if not np.isfinite(cubic).all():
        return math.nan
    roots = polynomial.polyroots(cubic)
    real = roots[np.isreal(roots)].real
    rising = polynomial.polyval(real, polynomial.polyder(cubic)) > 0
    return min(real[rising & (low <= real) & (real <= high)], key=abs, default=math.nan)


def _cross(short: Curve, long: Curve, direction: int, window: Window) -> np.ndarray:
    low, high = window or (-math.inf, math.inf)
    short, long = (c.where((c.error > 0) & (low <= c.x) & (c.x <= high)) for c in (short, long))
    centre = _locate(short, long, direction)
    (h_short, fit_short), (h_long, fit_long) = (_fit(c, centre, window) for c in (short, long))
    low, high = max(h_short[0], h_long[0]) - centre, min(h_short[-1], h_long[-1]) - centre
    differences = direction * (fit_long - fit_short)
    roots = centre + np.array([_rising_root(cubic, low, high) for cubic in differences.T])
    if math.isnan(roots[0]) or np.isnan(roots).mean() > _MOST_MISSES:
        raise _NoCrossing("no crossing: the cubic fits don't meet reliably")
    return roots


def _extrapolate(quantity: str, order: int, crossings: list[Crossing]) -> Crossing:
    found = [crossing for crossing in crossings if crossing.status == "ok"]
    if len(found) < 2:
        return Crossing(quantity, order, math.inf, _UNKNOWN, "needs crossings at 2 lengths")
    values = np.array([[crossing.estimate.value, *crossing.resampled] for crossing in found])
    weights = [1 / max(crossing.estimate.error, 1e-12) for crossing in found]
    complete = values[:, np.isfinite(values).all(axis=0)]
    limits, slopes = polynomial.polyfit(
        [1 / crossing.L for crossing in found], complete, 1, w=weights
    )
    estimate = Estimate(limits[0], spread(limits[1:]))
    return Crossing(quantity, order, math.inf, estimate, slope=slopes[0])


def find_crossings(family: Family, window: Window = None) -> list[Crossing]:
    """`window` fixes the range of h for all fits; by default each is centred on its crossing."""
    results = []
    for quantity, direction in DIRECTIONS.items():
        curves = family.against_h(quantity)
        for order in (1, 2):
            series = []
            for L in (shorter + order for shorter in curves if shorter + 2 * order in curves):
                try:
                    roots = _cross(curves[L - order], curves[L + order], direction, window)
                    estimate = Estimate(roots[0], spread(roots[1:]))
                    series.append(Crossing(quantity, order, L, estimate, resampled=roots[1:]))
                except _NoCrossing as reason:
                    series.append(Crossing(quantity, order, L, _UNKNOWN, str(reason)))
            if series:
                results += [*series, _extrapolate(quantity, order, series)]
    return results

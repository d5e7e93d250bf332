"""The ensembles at one energy, as curves against h or L, and the weighted fits through them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from slepc_mbl.analysis.averages import Ensemble, Estimate
from slepc_mbl.analysis.controls import CONTROLLED


class Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray
    ensembles: list[Ensemble]
    quantity: str
    plain: bool  # its means are not the controlled ones, even where those exist

    def resampled(self) -> np.ndarray:
        """Shape (points, resamplings)."""
        return np.array(
            [
                _derive(self.quantity, e, e.resampled(_source(self.quantity, e, self.plain)))
                for e in self.ensembles
            ]
        )

    def where(self, keep: np.ndarray) -> Curve:
        kept = [ensemble for ensemble, flag in zip(self.ensembles, keep, strict=True) if flag]
        return self._replace(x=self.x[keep], y=self.y[keep], error=self.error[keep], ensembles=kept)


class Exponent(NamedTuple):
    quantity: str
    against: str
    h: float
    estimate: Estimate
    lengths: tuple[int, int]  # the shortest and the longest in the fit


_BASE = {"S/L": "S", "1-z2": "z2"}


def _source(quantity: str, ensemble: Ensemble, plain: bool) -> str:
    base = _BASE.get(quantity, quantity)
    return CONTROLLED[base] if not plain and CONTROLLED.get(base) in ensemble.names else base


def _derive(quantity: str, ensemble: Ensemble, base: np.ndarray) -> np.ndarray:
    return (
        base / ensemble.point.L if quantity == "S/L" else 1 - base if quantity == "1-z2" else base
    )


def _curve(ensembles: list[Ensemble], quantity: str, against: str, plain: bool) -> Curve:
    x, y, error = [], [], []
    for ensemble in ensembles:
        mean, spread = ensemble.estimate(_source(quantity, ensemble, plain))
        value, moved = _derive(quantity, ensemble, np.array([mean, mean + spread]))
        x.append(ensemble.dimension if against == "n" else getattr(ensemble.point, against))
        y.append(value)
        error.append(abs(moved - value))
    curve = Curve(np.array(x, float), np.array(y), np.array(error), ensembles, quantity, plain)
    return curve.where(np.isfinite(curve.y))


class Family:
    """Finished ensembles with the same energy density, or the same absolute target."""

    def __init__(self, ensembles: list[Ensemble], plain: bool = False) -> None:
        self.ensembles, self._plain = ensembles, plain
        self.epsilon, self.target = ensembles[0].point.epsilon, ensembles[0].point.target

    def against_h(self, quantity: str) -> dict[int, Curve]:
        return {
            L: _curve([e for e in self.ensembles if e.point.L == L], quantity, "h", self._plain)
            for L in sorted({e.point.L for e in self.ensembles})
        }

    def against_size(self, quantity: str, size: str) -> dict[float, Curve]:
        """`size` is "L" or "n"."""
        return {
            h: _curve([e for e in self.ensembles if e.point.h == h], quantity, size, self._plain)
            for h in sorted({e.point.h for e in self.ensembles if e.point.h is not None})
        }

    def exponents(self, local: bool = False) -> Iterator[Exponent]:
        """|z|² falls as a power of n if thermal, and 1 − |z|² as a power of L if localized.

        A `local` exponent is that between two neighbouring lengths.
        """
        for quantity, size in (("z2", "n"), ("1-z2", "L")):
            for h, curve in self.against_size(quantity, size).items():
                curve = curve.where((curve.y > 0) & (curve.error > 0))
                places = np.arange(len(curve.x))
                pairs = (curve.where(np.isin(places, (at, at + 1))) for at in places)
                for part in pairs if local else [curve]:
                    if len(set(part.x)) >= 2:
                        ends = part.ensembles[0].point.L, part.ensembles[-1].point.L
                        yield Exponent(quantity, size, h, _power(part), ends)


def _power(curve: Curve) -> Estimate:
    logs = np.log(np.maximum(np.column_stack((curve.y, curve.resampled())), 1e-300))
    slopes = np.polyfit(np.log(curve.x), logs, 1, w=curve.y / curve.error)[0]
    return Estimate(slopes[0], spread(slopes[1:]))


def spread(resampled: np.ndarray) -> float:
    """Half the central 68 %: a standard error that a few wild fits don't inflate."""
    finite = resampled[np.isfinite(resampled)]
    return float(np.ptp(np.percentile(finite, (15.87, 84.13))) / 2) if len(finite) else math.nan


def families(ensembles: list[Ensemble], plain: bool) -> list[Family]:
    by_energy: dict[tuple[object, object], list[Ensemble]] = {}
    for ensemble in ensembles:
        if ensemble.samples and ensemble.point.h is not None:
            by_energy.setdefault((ensemble.point.epsilon, ensemble.point.target), []).append(
                ensemble
            )
    return [Family(members, plain) for members in by_energy.values()]


class Misfit(NamedTuple):
    chi2: float = np.nan
    dof: float = np.nan

    @property
    def chance(self) -> float:
        """That a right model misses by this much or more."""
        return float(special.chdtrc(self.dof, self.chi2)) if self.dof > 0 else 1.0

    def plus(self, other: Misfit) -> Misfit:
        return Misfit(self.chi2 + other.chi2, self.dof + other.dof)


def misfit_of(scores: np.ndarray, ensembles: list[Ensemble], parameters: int) -> Misfit:
    """Errors from a few samples are rough themselves, so scores follow Student's distribution."""
    freedom = np.array([ensemble.samples - 1 for ensemble in ensembles])
    normal = special.ndtri(np.maximum(special.stdtr(freedom, -np.abs(scores)), 1e-300))
    return Misfit(float(normal @ normal), len(scores) - parameters)


def fit_polynomial(curve: Curve, centre: float, degree: int) -> tuple[np.ndarray, Misfit]:
    """Coefficients in x − centre: a column for the means, then one for each resampling."""
    values, errors = np.column_stack((curve.y, curve.resampled())), curve.error
    powers = polynomial.polyvander(curve.x - centre, degree)
    coefficients = np.linalg.pinv(powers / errors[:, None]) @ (values / errors[:, None])
    scores = (curve.y - powers @ coefficients[:, 0]) / errors
    return coefficients, misfit_of(scores, curve.ensembles, degree + 1)


def rising_roots(coefficients: np.ndarray, low: float, high: float) -> np.ndarray:
    """For each column, the rising root in [low, high] that is nearest 0; NaN if there is none."""
    grid = np.linspace(low, high, 129)
    values = polynomial.polyval(grid, coefficients)
    rises = (values[:, :-1] <= 0) & (values[:, 1:] > 0)
    cell = np.where(rises, np.abs(grid[:-1] + grid[1:]), np.inf).argmin(axis=1)
    left, right = grid[cell], grid[cell + 1]
    for _ in range(30):
        middle = (left + right) / 2
        above = polynomial.polyval(middle, coefficients, tensor=False) > 0
        left, right = np.where(above, left, middle), np.where(above, middle, right)
    return np.where(rises.any(axis=1), left, np.nan)

"""Weighted polynomials through a curve and through its resamplings, judged by their χ²."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from slepc_mbl.analysis.averages import Ensemble
from slepc_mbl.analysis.curves import Curve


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

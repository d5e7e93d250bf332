"""What all fits share. Their *trials* are a result for the means, then one for each resampling."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from slepc_mbl.analysis.averages import Estimate

UNKNOWN = Estimate(math.nan, math.nan)
OK, UNDETERMINED = "ok", "undetermined"
Window = tuple[float, float] | None
_HOLDS = 0.1  # the least chance of its χ² at which a fit's errors are taken as they are


class NoFit(Exception):
    """Its text becomes the status."""


class Misfit(NamedTuple):
    chi2: float = np.nan
    dof: float = np.nan

    @property
    def chance(self) -> float:
        """That a right model misses by this much or more."""
        return float(special.chdtrc(self.dof, self.chi2)) if self.dof > 0 else 1.0

    @property
    def widening(self) -> float:
        return math.sqrt(self.chi2 / self.dof) if self.chance < _HOLDS else 1.0


def is_determined(estimate: Estimate) -> bool:
    """For a positive parameter: it then stands three errors clear of 0."""
    return 3 * estimate.error <= estimate.value


def normal_scores(scores: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Errors from a few samples are rough themselves, so scores follow Student's distribution."""
    tails = np.maximum(special.stdtr(freedom, -np.abs(scores)), 1e-300)
    return -np.sign(scores) * special.ndtri(tails)


def misfit_of(scores: np.ndarray, freedom: np.ndarray, parameters: int) -> Misfit:
    return Misfit(float((normal_scores(scores, freedom) ** 2).sum()), len(scores) - parameters)


def whitening(covariance: np.ndarray) -> np.ndarray:
    """It turns the points' errors into independent ones of size 1."""
    return np.linalg.inv(np.linalg.cholesky(covariance))


def spread(resampled: np.ndarray) -> float:
    """Half the central 68 %: a standard error that a few wild fits don't inflate."""
    finite = resampled[np.isfinite(resampled)]
    return float(np.ptp(np.percentile(finite, (15.87, 84.13))) / 2) if len(finite) else math.nan


def estimate_of(trials: np.ndarray, widening: float = 1.0) -> Estimate:
    return Estimate(float(trials[0]), widening * spread(trials[1:]))


def combined(trials: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of several fits to the same data. How far they differ is added to the resamplings."""
    weights = weights / weights.sum()
    mean = weights @ trials
    between = math.sqrt(weights @ (trials[:, 0] - mean[0]) ** 2)
    random = np.random.default_rng(list(f"{mean[0]:.3e}".encode()))
    mean[1:] += between * random.standard_normal(len(mean) - 1)
    return mean

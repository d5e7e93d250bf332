"""Short filters in H, which clean the pairs that the leapfrog leaves too rough.

The step's error spreads over energies as the hopping does, and a filter passes a width 1 / degree.
So the residual falls as the root of the degree, once that is above an *idle* one.
"""

from __future__ import annotations

import math

import numpy as np

from slepc_mbl.kernels.updates import LANES
from slepc_mbl.solvers.block.band import Band
from slepc_mbl.solvers.block.recurrence import SchemeInputs
from slepc_mbl.solvers.filter import BandFilter
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import residual_norms

_ROUGHEST = 2e-5  # planned error; smoothing lessens a residual far more than an error in S
_OUTLIER = 2.0  # times that, for the roughest pair that is still smoothed
_LUCK = 2  # a filter often does as well as it should at so many times its degree
_AIM, _ENOUGH = 0.7, 0.9  # of the goal
_GROWTH = 4  # of the degree; rounding noise lies nearer the band than the step's error


def _degree(idle: float, reduction: float) -> float:
    return idle * max(2, reduction**2)


def planned_smoothing(
    inputs: SchemeInputs, error: float, allowed: float, most: float
) -> tuple[float, float]:
    """The degree, up to `most`, that brings an error down to the allowed; and the share left."""
    idle = inputs.slope / math.sqrt(inputs.statistics.hopping_variance)
    if error <= allowed or most < 2 * idle:
        return 0, 1.0
    degree = min(most, _degree(idle, min(error, _ROUGHEST) / allowed))
    return degree, math.sqrt(idle / degree)


def smooth(
    problem: Problem, band: Band, pairs: Eigenpairs, window: np.ndarray, goal: float
) -> bool:
    """In place, if that may bring the window's pairs to the goal. Whether any vector changed."""
    idle = band.slope / math.sqrt(problem.statistics.hopping_variance)
    most = band.slope / band.half_width  # a longer filter would cut into the band
    worst = pairs.residuals[window].max(initial=0.0)
    if not goal < worst < _OUTLIER * _ROUGHEST or _degree(idle, worst / goal) > _LUCK * most:
        return False
    rough = window[pairs.residuals[window] > _ENOUGH * goal]
    rough = rough[np.argsort(-pairs.residuals[rough])]
    angle = float(problem.spectrum.angle(problem.sigma))
    for group in np.split(rough, range(LANES, len(rough), LANES)):
        energies, worst = pairs.energies[group], pairs.residuals[group[0]]
        degree = _degree(idle, worst / (_AIM * goal))
        while worst > _ENOUGH * goal:
            smoother = BandFilter(problem.spectrum, angle, angle, 1 / min(degree, most), 1.0)
            smoother.apply_to(problem.device_blocks, pairs.vectors, group)
            pairs.vectors[group] /= [[smoother.gain(energy)] for energy in energies]
            worst = residual_norms(problem, energies, pairs.vectors[group]).max()
            if degree >= most and worst > _ENOUGH * goal:  # its error lies within the band
                return True
            degree *= _GROWTH
    return True

"""Remove the faint traces of distant levels from pairs, since those weigh most in a residual.

They come from the leapfrog's step, from inexact inner solves, or from rounding. They spread over
energies as the hopping does, and a short filter in H passes a width of 1 / degree. So the residual
falls as the root of the degree, once that is above an *idle* one.
"""

from __future__ import annotations

import math

import numpy as np

from slepc_mbl.arrays import beside, from_lanes, module_of
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.request import DEFAULT_TOL
from slepc_mbl.solvers.filter import BandFilter
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import products, rayleigh_ritz, residual_norms, split_at_gaps

_AIM, _ENOUGH = 0.7, 0.9  # of the goal
_GROWTH = 4  # of the degree; rounding noise lies nearer the window than the step's error


def smoothing_degree(slope: float, hopping_variance: float, reduction: float) -> float:
    """The degree that divides a residual by so much. `slope` is the energy in a unit of angle."""
    return slope / math.sqrt(hopping_variance) * max(2, reduction**2)


def smooth(
    problem: Problem, pairs: Eigenpairs, goal: float, slope: float, most: float
) -> Eigenpairs:
    """Filter the rough pairs in place, up to the degree `most`, and project their groups again."""
    rough = np.argsort(-pairs.residuals)[: np.count_nonzero(pairs.residuals > _ENOUGH * goal)]
    vectors, blocks = pairs.vectors, problem.blocks_for(pairs.vectors)
    high, low = problem.spectrum.angle(pairs.energies[[0, -1]])
    at_once = LANES // problem.parts
    for some in np.split(rough, range(at_once, len(rough), at_once)):
        energies, worst = pairs.energies[some], pairs.residuals[some[0]]
        degree = smoothing_degree(slope, problem.statistics.hopping_variance, worst / _AIM / goal)
        while worst > _ENOUGH * goal:
            smoother = BandFilter(problem.spectrum, low, high, 1 / min(degree, most), 1.0)
            gains = np.array([[smoother.gain(energy)] for energy in energies])
            blocks.load(blocks.work[0], vectors[some])
            filtered = from_lanes(blocks.unload(smoother.apply(blocks)), vectors.dtype)
            smoothed = filtered[: len(some)] / beside(vectors, gains)
            vectors[some], worst = smoothed, residual_norms(problem, energies, smoothed).max()
            if degree >= most:
                break
            degree *= _GROWTH
    energies, residuals = pairs.energies.copy(), pairs.residuals.copy()
    for group in split_at_gaps(energies, pairs.residuals.max()):
        if residuals[group].max() > _ENOUGH * goal:
            energies[group], residuals[group], *_ = rayleigh_ritz(problem, vectors[group])
    return pairs._replace(energies=energies, residuals=residuals)


def _smooth_all(problem: Problem, pairs: Eigenpairs, goal: float) -> Eigenpairs:
    if not problem.statistics.hopping_variance:
        return pairs
    most = min(max(problem.layout.dimension / 6, 80), 800)  # short beside the solve itself
    return smooth(problem, pairs, goal / 4, problem.spectrum.radius, most)


def _jacobi_correct(problem: Problem, pairs: Eigenpairs, _goal: float) -> Eigenpairs:
    """Corrects the rows whose diagonal is much further from the level than any hop reaches."""
    energies, vectors, xp = pairs.energies, pairs.vectors, module_of(pairs.vectors)
    entries = xp.asarray(problem.operator.diagonal())
    reach = 3 * problem.statistics.hopping_norm + 1
    corrections = xp.empty(len(energies))
    for some, chunk in products(problem, vectors):
        for index, product in enumerate(chunk, some.start):
            energy = float(energies[index])
            error, gaps = product - (energy - problem.sigma) * vectors[index], entries - energy
            corrections[index] = xp.vdot(vectors[index], error).real
            vectors[index] -= error * gaps / (gaps**2 + reach**2)
    energies = energies + problem.layout.sum(corrections)
    return Eigenpairs(energies, residual_norms(problem, energies, vectors), vectors)


def polish(problem: Problem, pairs: Eigenpairs) -> Eigenpairs:
    """It aims at the default tolerance or better, so that a loose one blurs no gap."""
    known_reach, goal = pairs.known_reach, min(DEFAULT_TOL, problem.request.tol)
    for improve in (_smooth_all, _jacobi_correct, _jacobi_correct):
        if pairs.residuals.max() > goal:
            pairs = improve(problem, pairs, goal)
    # Levels that tie may have changed places by a rounding error.
    return pairs._replace(energies=np.maximum.accumulate(pairs.energies), known_reach=known_reach)

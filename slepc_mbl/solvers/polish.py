"""Remove from nearly converged eigenvectors the faint traces of distant levels.

Those traces weigh most in a residual. They come from inexact inner solves, or from rounding when
the fields are huge.
"""

from __future__ import annotations

import numpy as np

from slepc_mbl.kernels.step import LANES
from slepc_mbl.request import DEFAULT_TOL
from slepc_mbl.solvers.filter import BandFilter
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import rayleigh_ritz, residual_norms

_DAMPING = 8.0


def _filter_out(problem: Problem, pairs: Eigenpairs) -> Eigenpairs:
    blocks, vectors = problem.host_blocks, pairs.vectors
    low, high = problem.spectrum.angle(pairs.energies[[-1, 0]])
    skirt = min(max(50 / problem.layout.dimension, 0.01), 0.1)  # short beside the solve itself
    band_filter = BandFilter(problem.spectrum, low, high, skirt, _DAMPING)
    for first in range(0, len(vectors), LANES):
        some = vectors[first : first + LANES]
        blocks.load(blocks.work[0], some)
        some[:] = blocks.unload(band_filter.apply(blocks))[: len(some)]
    return rayleigh_ritz(problem, vectors)


def _jacobi_correct(problem: Problem, pairs: Eigenpairs) -> Eigenpairs:
    """Corrects the rows whose diagonal is much further from the level than any hop reaches."""
    layout, energies, vectors = problem.layout, pairs.energies, pairs.vectors
    entries = problem.operator.diagonal()
    reach = 3 * problem.operator.outline.hopping_norm + 1
    corrections = np.empty(len(energies))
    for some, products in problem.host_blocks.products(vectors, 0.0):
        for index, product in enumerate(products, some.start):
            error, gaps = product - energies[index] * vectors[index], entries - energies[index]
            corrections[index] = error @ vectors[index]
            vectors[index] -= error * gaps / (gaps**2 + reach**2)
    energies = energies + layout.sum(corrections)
    return Eigenpairs(energies, residual_norms(problem, energies, vectors), vectors)


def polish(problem: Problem, pairs: Eigenpairs) -> Eigenpairs:
    """To the default tolerance at least, so that a loose one blurs no gap."""
    known_reach = pairs.known_reach
    for improve in (_filter_out, _jacobi_correct, _jacobi_correct):
        if pairs.residuals.max() > min(DEFAULT_TOL, problem.request.tol):
            pairs = improve(problem, pairs)
    # Levels that tie may have changed places by a rounding error.
    return pairs._replace(energies=np.maximum.accumulate(pairs.energies), known_reach=known_reach)

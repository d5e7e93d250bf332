"""A cheap test, independent of the solver, that a window of energies holds no unknown level."""

from __future__ import annotations

import numpy as np

from slepc_mbl.kernels.step import LANES
from slepc_mbl.solvers.filter import BandFilter
from slepc_mbl.solvers.problem import Problem

_DAMPING = 9.0
# An unknown level leaves half a normal deviate in each lane, so it stays under this norm about
# once in 10⁷ tries. Levels beyond the known ones leave less than 10⁻³.
_THRESHOLD = 0.01


def finds_nothing(problem: Problem, known: np.ndarray, reach: float, known_reach: float) -> bool:
    """True if the `known` vectors span all levels within `reach` of the target.

    They should extend to `known_reach`. False also if the margin is too thin for a cheap test.
    """
    spectrum, layout = problem.spectrum, problem.layout
    energies = problem.sigma + np.array([known_reach, reach, -reach, -known_reach])
    outer_low, low, high, outer_high = spectrum.angle(energies)
    # Beyond an edge of the spectrum there is nothing to damp.
    skirts = [0.1]
    skirts += [low - outer_low] if energies[0] < spectrum.e_max else []
    skirts += [outer_high - high] if energies[3] > spectrum.e_min else []
    skirt = min(skirts)
    # A step on a block costs about as much as one MINRES iteration. The alternative to this test
    # is another solve, at a fifth of the cost so far.
    if skirt <= 0 or BandFilter.degree_for(skirt, _DAMPING) > 100 + problem.meter.products / 3:
        return False

    def without_known(vectors: np.ndarray) -> np.ndarray:
        for vector in vectors:
            layout.project_out(known, vector)
        return vectors

    blocks = problem.host_blocks
    blocks.load(blocks.work[0], without_known(problem.random.standard_normal((LANES, layout.rows))))
    filtered = BandFilter(spectrum, low, high, skirt, _DAMPING).apply(blocks)
    rest = without_known(blocks.unload(filtered).copy())
    return layout.comm.allreduce(float(np.vdot(rest, rest))) < _THRESHOLD**2

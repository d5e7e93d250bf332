"""A short trial, which finds how far relaxation stretches one sample's stable step.

The bound is set by a single mode, so no statistic foretells it. We come down to it from above,
where that mode soon outgrows all others and its growth says how far there is to go.
"""

from __future__ import annotations

import math

import numpy as np

from slepc_mbl.arrays import Array
from slepc_mbl.parallel.waves import STATE
from slepc_mbl.solvers.block.leapfrog import LeapfrogSettings
from slepc_mbl.solvers.problem import Problem

_FIRST = 1.35  # times the likely stretch, which few samples exceed by more
_LONGEST = 5.0  # beyond this stretch, a leg could overflow in single precision
_CYCLES, _MOST_LEGS = 8, 7  # in a leg, after which the norm is taken; and legs at one stretch
_CLEAR_GROWTH = 30.0  # since the first leg: the worst mode then makes up the state
_LARGEST_NORM = 1e6  # from which another leg could overflow
_STEEPNESS = 7.0  # the growth in a cycle rises as this power of the step, or a lower one
_MARGIN = 0.985


def measure_stretch(problem: Problem, settings: LeapfrogSettings, likely: float) -> float:
    """The factor by which the step in those settings may be lengthened."""
    stretch, state = min(_FIRST * likely, _LONGEST), 0.0
    while stretch > 1:
        trial = settings._replace(step=stretch * settings.step)
        growth, state = _growth_in_a_cycle(problem, trial, state)
        if growth <= 1:
            break
        stretch *= _MARGIN * growth ** (-1 / _STEEPNESS)
    return max(1.0, _MARGIN * stretch)


def _growth_in_a_cycle(
    problem: Problem, settings: LeapfrogSettings, last: Array
) -> tuple[float, Array]:
    """It also returns the state at the end, with the norm 1."""
    step, layout, mark = settings.wave_step(problem.sigma), problem.layout, problem.mark()
    waves = problem.backend.waves(problem.operator, problem.meter, step, 1, exactly=True)
    problem.own(waves)
    # With the last state alone, a mode that grows more slowly but for longer would go unseen.
    fresh = problem.normal(2 * waves.count * settings.copies)
    waves.put(STATE, last + fresh / math.sqrt(layout.dimension * len(fresh)))
    norms = [1.0]
    for _ in range(_MOST_LEGS):
        problem.checkpoints.stop_if_asked()
        waves.run(np.zeros(len(step.cycle) * _CYCLES + 1))
        state = waves.get(STATE)
        norms.append(layout.norm(state))
        if norms[-1] > min(_CLEAR_GROWTH * norms[1], _LARGEST_NORM):
            break
    problem.release_to(mark)
    return (norms[-1] / norms[-2]) ** (1 / _CYCLES), state / norms[-1]

"""The attempts at a window: the cheapest scheme, a safer one, an exact one, a wider band."""

from __future__ import annotations

import math
from collections.abc import Iterator

from slepc_mbl.backends.rates import RATES
from slepc_mbl.request import DEFAULT_TOL
from slepc_mbl.solvers.block.attempt import Attempt, Demands
from slepc_mbl.solvers.block.band import Band, find_band
from slepc_mbl.solvers.block.judge import Verdict
from slepc_mbl.solvers.block.recurrence import MANY_PAIRS, SchemeInputs, spare_levels
from slepc_mbl.solvers.block.schemes import choose_scheme, goal_for
from slepc_mbl.solvers.problem import Problem
from slepc_mbl.solvers.sizing import GUARD_LEVELS

_WIDENINGS_FOR_ACCURACY = 2
_INEXACT_ATTEMPTS = 3  # then the exact recurrence takes over
_SAFER = 0.2  # after a failure, the next scheme must predict at most this much of its error


def scheme_inputs(problem: Problem, band: Band, stretch: float | None = None) -> SchemeInputs:
    return SchemeInputs(
        problem.statistics,
        problem.layout.dimension,
        problem.nev,
        spare_levels(problem.layout.dimension, problem.request),
        problem.sigma,
        band.density / band.slope,
        band.reach,
        band.slope,
        RATES[problem.backend.name],
        stretch,
    )


def _cheapest(problem: Problem, demands: Demands, band: Band) -> Attempt:
    if problem.sole_scheme:
        demands.goal = min(problem.request.tol, DEFAULT_TOL)
        demands.last_resort = demands.widenings == _WIDENINGS_FOR_ACCURACY
        return Attempt(problem, demands, band, problem.sole_scheme)
    inputs = scheme_inputs(problem, band, demands.stretch)
    if demands.goal == math.inf:
        demands.goal = demands.limit = goal_for(inputs, problem.request)
    exact = demands.inexact_attempts >= _INEXACT_ATTEMPTS or band.multiplet
    scheme = problem.layout.comm.bcast(choose_scheme(inputs, 0.0 if exact else demands.limit))
    if scheme.trial and demands.stretch is None:
        demands.stretch = scheme.trial(problem)
        return _cheapest(problem, demands, band)
    if scheme.error:
        demands.inexact_attempts += 1
    else:
        demands.last_resort = demands.widenings == _WIDENINGS_FOR_ACCURACY
        if exact or problem.nev < MANY_PAIRS:  # the last digits cost little, or will be needed
            demands.goal = min(demands.goal, max(DEFAULT_TOL, 100 * problem.spectrum.rounding))
    return Attempt(problem, demands, band, scheme)


def _raise_demands(failed: Attempt, spare: float) -> Band | None:
    """Returns the band, if it can stay."""
    demands, scheme, verdict = failed.demands, failed.scheme, failed.judge.verdict
    if verdict is Verdict.UNSTABLE and scheme.trial:
        demands.stretch = 1.0
    elif verdict is Verdict.UNSTABLE:
        demands.inexact_attempts = _INEXACT_ATTEMPTS
    elif verdict is Verdict.DOUBTFUL:
        demands.goal, demands.limit = DEFAULT_TOL, min(demands.limit, DEFAULT_TOL)
    elif verdict is Verdict.INACCURATE and scheme.error:
        demands.limit = scheme.error * min(_SAFER, demands.goal / failed.judge.worst / 2)
    elif failed.band.multiplet:
        demands.multiplets = False
        return None
    else:
        demands.widenings += verdict is Verdict.INACCURATE
        demands.wanted = 2 * demands.wanted + int(spare / 2)
        return None
    return failed.band


def ladder(problem: Problem) -> Iterator[Attempt]:
    """It ends once the band has long been the whole spectrum."""
    n = problem.layout.dimension
    demands, spare = Demands(problem.nev + GUARD_LEVELS), spare_levels(n, problem.request)
    saved, band = problem.checkpoints.restore(), None
    while demands.wanted <= 4 * n + spare:
        if saved:
            attempt, saved = Attempt.restored(problem, saved), None
        else:
            problem.meter.expected = 0
            band = band or find_band(problem, demands.wanted, spare, demands.multiplets)
            attempt = _cheapest(problem, demands, band)
        yield attempt
        demands, band = attempt.demands, _raise_demands(attempt, spare)
        problem.checkpoints.discard()

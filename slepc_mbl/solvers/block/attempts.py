"""A window in one band: the cheapest scheme first, then safer ones and wider bands as needed."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.request import DEFAULT_TOL
from slepc_mbl.solvers.block.band import Band, find_band
from slepc_mbl.solvers.block.recurrence import MANY_PAIRS, Scheme, SchemeInputs, spare_levels
from slepc_mbl.solvers.block.schemes import SCHEMES, choose_scheme, columns_for, goal_for
from slepc_mbl.solvers.block.search import Search, UnstableError
from slepc_mbl.solvers.checkpoints import Checkpoint
from slepc_mbl.solvers.problem import Eigenpairs, Problem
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
        stretch,
    )


@dataclass
class _Demands:
    """What the attempts so far have taught."""

    wanted: int  # levels in the band's window
    goal: float = math.inf  # for the residuals
    limit: float = math.inf  # for a scheme's predicted error
    widenings: int = 0
    inexact_attempts: int = 0
    multiplets: bool = True  # a spike in the density of levels may be one
    stretch: float | None = None  # of the proven bound on a step


class _Attempts:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._spare = spare_levels(problem.layout.dimension, problem.request)
        self._demands = _Demands(problem.nev + GUARD_LEVELS)
        self._band: Band | None = None

    def _plan(self) -> tuple[Scheme, Band]:
        problem, demands = self._problem, self._demands
        if self._band is None:
            self._band = find_band(problem, demands.wanted, self._spare, demands.multiplets)
        inputs = scheme_inputs(problem, self._band, demands.stretch)
        if demands.goal == math.inf:
            demands.goal = demands.limit = goal_for(inputs, problem.request)
        exact = demands.inexact_attempts >= _INEXACT_ATTEMPTS or self._band.multiplet
        limit = 0.0 if exact else demands.limit
        scheme = problem.layout.comm.bcast(choose_scheme(inputs, limit))
        if scheme.trial and demands.stretch is None:
            demands.stretch = scheme.trial(problem)
            return self._plan()
        if scheme.error:
            demands.inexact_attempts += 1
        elif exact or problem.nev < MANY_PAIRS:  # the last digits cost little, or will be needed
            demands.goal = min(demands.goal, max(DEFAULT_TOL, 100 * problem.spectrum.rounding))
        return scheme, self._band

    def _widen(self) -> None:
        if self._demands.wanted > 2 * self._problem.layout.dimension:
            raise ConvergenceError(
                "The block solver found too few levels in the whole spectrum. "
                "Try -mbl_solver sinvert."
            )
        self._demands.wanted = 2 * self._demands.wanted + int(self._spare / 2)
        self._band = None

    def _accepted(self, scheme: Scheme, band: Band, search: Search) -> Eigenpairs | None:
        """Or else, the next attempt will differ."""
        demands = self._demands
        try:
            pairs, converged = search.run()
        except UnstableError:
            if scheme.trial:
                demands.stretch = 1.0
            else:
                demands.inexact_attempts = _INEXACT_ATTEMPTS
            return None
        if band.multiplet and not converged:
            demands.multiplets, self._band = False, None
            return None
        if pairs is None:
            self._widen()
            return None
        worst = pairs.residuals.max()
        at_rounding = worst < 100 * self._problem.spectrum.rounding
        if converged and search.leaves_doubt(pairs):
            demands.goal, demands.limit = DEFAULT_TOL, min(demands.limit, DEFAULT_TOL)
        elif scheme.error and not converged:
            demands.limit = scheme.error * min(_SAFER, demands.goal / worst / 2)
        elif converged or at_rounding or demands.widenings == _WIDENINGS_FOR_ACCURACY:
            return pairs._replace(scheme=scheme.name)  # if it falls short, the check says why
        else:
            demands.widenings += 1
            self._widen()
        return None

    def attempt(self, saved: Checkpoint | None) -> Eigenpairs | None:
        problem, starts = self._problem, 0
        if saved is None:
            problem.meter.expected = 0
            scheme, band = self._plan()
        else:
            self._demands, starts = _Demands(**saved.facts["demands"]), saved.facts["starts"]
            scheme = SCHEMES[saved.facts["kind"]].restored(saved.facts["scheme"])
            band = Band(*saved.facts["band"])
        mark = problem.mark()
        capacity = columns_for(band.levels, problem.nev)
        columns = problem.own(problem.basis_device.columns(problem.device_blocks, capacity))
        recurrence = problem.own(scheme.start(problem, band, starts))
        facts: dict[str, Any] = {
            "demands": asdict(self._demands),
            "kind": type(scheme).__name__,
            "scheme": scheme.facts(),
            "band": band,
            "starts": recurrence.starts,
        }
        search = Search(problem, recurrence, columns, band, self._demands.goal, facts)
        if saved is not None:
            search.restore(saved)
        pairs = self._accepted(scheme, band, search)
        problem.release_to(mark if pairs is None else mark + 1)  # the columns hold the pairs
        return pairs


def solve_band(problem: Problem) -> Eigenpairs:
    attempts = _Attempts(problem)
    pairs = attempts.attempt(problem.checkpoints.restore())
    while pairs is None:
        problem.checkpoints.discard()
        pairs = attempts.attempt(None)
    return pairs

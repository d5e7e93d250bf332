"""The block solver: the cheapest scheme first, then safer schemes and wider bands as needed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, cast

import numpy as np

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.parallel.columns import Columns, HostColumns
from slepc_mbl.request import DEFAULT_TOL
from slepc_mbl.solvers.block.band import Band, bands
from slepc_mbl.solvers.block.chebyshev import ChebyshevScheme, widest_spare
from slepc_mbl.solvers.block.choice import choose_scheme, goal_for
from slepc_mbl.solvers.block.costs import basis_size
from slepc_mbl.solvers.block.leapfrog import Settings
from slepc_mbl.solvers.block.leapfrog_schemes import LeapfrogScheme
from slepc_mbl.solvers.block.recurrence import Outlook, Scheme
from slepc_mbl.solvers.block.search import Search, UnstableError
from slepc_mbl.solvers.checkpoints import Saved
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.sizing import GUARD_LEVELS, SCRATCH_COLUMNS

_WIDENINGS_FOR_ACCURACY = 2
_INEXACT_ATTEMPTS = 3  # then the exact recurrence takes over
_SAFER = 0.2  # after a failure, the next scheme must predict at most this much of its error


def outlook_for(problem: Problem, band: Band) -> Outlook:
    return Outlook(
        problem.operator.outline,
        problem.layout.dimension,
        problem.nev,
        problem.sigma,
        band.density / band.slope,
        band.reach,
        band.slope,
    )


def _columns(problem: Problem, wanted: int) -> Columns:
    capacity = SCRATCH_COLUMNS + basis_size(problem.layout.dimension, wanted)
    if problem.basis_device.name == "cpu":
        return HostColumns(problem.device_blocks, capacity)
    from slepc_mbl.parallel.cuda_columns import CudaColumns

    return CudaColumns(problem.layout, cast(Any, problem.device), capacity)


@dataclass
class _Ambition:
    """What the attempts so far have taught."""

    wanted: int  # levels in the band's window
    goal: float = math.inf  # for the residuals
    limit: float = math.inf  # for a scheme's predicted error
    widenings: int = 0
    inexact_attempts: int = 0


def _scheme_from(facts: dict[str, Any]) -> Scheme:
    if "settings" not in facts:
        return ChebyshevScheme(**facts)
    scheme, settings = LeapfrogScheme(**facts), Settings(*facts["settings"])
    return scheme._replace(settings=settings._replace(dtype=np.dtype(settings.dtype)))


class _Attempts:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._spare = widest_spare(problem.layout.dimension, problem.nev)
        self._ambition = _Ambition(problem.nev + GUARD_LEVELS)
        self._band_with: Callable[[float], Band] | None = None

    def _plan(self) -> tuple[Scheme, Band]:
        problem, ambition = self._problem, self._ambition
        if self._band_with is None:
            self._band_with = bands(problem, problem.device_blocks, ambition.wanted, self._spare)
        outlook = outlook_for(problem, self._band_with(self._spare))
        if ambition.goal == math.inf:
            ambition.goal = ambition.limit = goal_for(outlook, problem.request)
        limit = ambition.limit if ambition.inexact_attempts < _INEXACT_ATTEMPTS else 0.0
        scheme = problem.layout.comm.bcast(choose_scheme(outlook, problem.request, limit))
        if scheme.error:
            ambition.inexact_attempts += 1
        else:  # it costs no more
            ambition.goal = min(ambition.goal, max(DEFAULT_TOL, 100 * problem.spectrum.rounding))
        return scheme, self._band_with(scheme.spare_levels)

    def _widen(self) -> None:
        if self._ambition.wanted > 2 * self._problem.layout.dimension:
            raise ConvergenceError(
                "The block solver found too few levels in the whole spectrum. "
                "Try -mbl_solver sinvert."
            )
        self._ambition.wanted = 2 * self._ambition.wanted + int(self._spare / 2)
        self._band_with = None

    def _accepted(self, scheme: Scheme, search: Search) -> Eigenpairs | None:
        """Or else, the next attempt will differ."""
        ambition = self._ambition
        try:
            pairs, converged = search.run()
        except UnstableError:
            ambition.inexact_attempts = _INEXACT_ATTEMPTS
            return None
        if pairs is None:
            self._widen()
            return None
        worst = pairs.residuals.max()
        at_rounding = worst < 100 * self._problem.spectrum.rounding
        if converged and worst > DEFAULT_TOL and not search.separates_levels(2 * DEFAULT_TOL):
            ambition.goal, ambition.limit = DEFAULT_TOL, min(ambition.limit, DEFAULT_TOL)
        elif scheme.error and not converged:
            ambition.limit = scheme.error * min(_SAFER, ambition.goal / worst / 2)
        elif converged or at_rounding or ambition.widenings == _WIDENINGS_FOR_ACCURACY:
            return pairs._replace(scheme=scheme.name)  # if it falls short, the check says why
        else:
            ambition.widenings += 1
            self._widen()
        return None

    def attempt(self, saved: Saved | None) -> Eigenpairs | None:
        problem, starts = self._problem, None
        if saved is None:
            problem.meter.expected = 0
            scheme, band = self._plan()
        else:
            self._ambition, starts = _Ambition(**saved.facts["ambition"]), saved.facts["starts"]
            scheme, band = _scheme_from(saved.facts["scheme"]), Band(*saved.facts["band"])
        mark = problem.mark()
        columns = problem.own(_columns(problem, self._ambition.wanted))
        recurrence = problem.own(scheme.start(problem, band, starts))
        facts: dict[str, Any] = {
            "ambition": asdict(self._ambition),
            "scheme": cast(Any, scheme)._asdict(),
        }
        facts |= {"band": band, "starts": recurrence.starts}
        search = Search(problem, recurrence, columns, band, self._ambition.goal, facts)
        if saved is not None:
            search.restore(saved)
        pairs = self._accepted(scheme, search)
        problem.release_to(mark if pairs is None else mark + 1)  # the columns hold the pairs
        return pairs


def solve_block(problem: Problem) -> Eigenpairs:
    attempts = _Attempts(problem)
    pairs = attempts.attempt(problem.checkpoints.restore())
    while pairs is None:
        problem.checkpoints.discard()
        pairs = attempts.attempt(None)
    return pairs

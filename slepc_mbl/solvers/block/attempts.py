"""The block solver: the cheapest scheme first, then safer schemes and wider bands as needed."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.parallel.columns import Columns, DeviceColumns, HostColumns
from slepc_mbl.request import DEFAULT_TOL
from slepc_mbl.solvers.block.band import Band, bands
from slepc_mbl.solvers.block.chebyshev import widest_spare
from slepc_mbl.solvers.block.choice import choose_scheme, goal_for
from slepc_mbl.solvers.block.costs import basis_size
from slepc_mbl.solvers.block.recurrence import Outlook
from slepc_mbl.solvers.block.search import Search, UnstableError
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.sizing import GUARD_LEVELS

if TYPE_CHECKING:
    from slepc_mbl.parallel.cuda_device import CudaDevice

_WIDENINGS_FOR_ACCURACY = 2
_INEXACT_ATTEMPTS = 3  # then the exact recurrence takes over
_SAFER = 0.2  # after a failure, the next scheme must predict at most this much of its error


def _outlook(problem: Problem, band: Band) -> Outlook:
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
    if problem.basis_device.name == "cpu":
        return HostColumns(problem.device_blocks, 32 + basis_size(problem.layout.dimension, wanted))
    return DeviceColumns(problem.device_blocks, cast("CudaDevice", problem.device))


def solve_block(problem: Problem) -> Eigenpairs:
    layout, request, blocks = problem.layout, problem.request, problem.device_blocks
    wanted, spare = problem.nev + GUARD_LEVELS, widest_spare(layout.dimension, problem.nev)
    band_with = bands(problem, blocks, wanted, spare)
    goal = limit = goal_for(_outlook(problem, band_with(spare)), request)
    widenings = inexact_attempts = 0
    while True:
        outlook = _outlook(problem, band_with(spare))
        scheme = layout.comm.bcast(
            choose_scheme(outlook, request, limit if inexact_attempts < _INEXACT_ATTEMPTS else 0.0)
        )
        if scheme.error:
            inexact_attempts += 1
        else:
            goal = min(goal, max(DEFAULT_TOL, 100 * problem.spectrum.rounding))  # it costs no more
        band, mark = band_with(scheme.spare_levels), problem.mark()
        columns = problem.own(_columns(problem, wanted))
        recurrence = problem.own(scheme.start(problem, band))
        search = Search(problem, recurrence, columns, band, goal)
        try:
            pairs, converged = search.run()
        except UnstableError:
            problem.release_to(mark)
            inexact_attempts = _INEXACT_ATTEMPTS
            continue
        too_narrow = pairs is None
        if pairs is not None:
            worst = pairs.residuals.max()
            if converged and worst > DEFAULT_TOL and not search.separates_levels(2 * DEFAULT_TOL):
                goal, limit = DEFAULT_TOL, min(limit, DEFAULT_TOL)
            elif scheme.error and not converged:
                limit = scheme.error * min(_SAFER, goal / worst / 2)
            elif (
                converged
                or worst < 100 * problem.spectrum.rounding
                or widenings == _WIDENINGS_FOR_ACCURACY
            ):
                problem.release_to(mark + 1)
                return pairs._replace(scheme=scheme.name)  # if it falls short, the check says why
            else:
                widenings, too_narrow = widenings + 1, True
        del pairs, search
        problem.release_to(mark)
        if too_narrow:
            if wanted > 2 * layout.dimension:
                raise ConvergenceError(
                    "The block solver found too few levels in the whole spectrum. "
                    "Try -mbl_solver sinvert."
                )
            wanted = 2 * wanted + int(spare / 2)
            band_with = bands(problem, blocks, wanted, spare)

"""A wide window as several narrow ones, so that the dense work grows only as their number.

Each *slice* is a problem of its own, which gives all the levels near its target. The first lies at
the window's centre. Each later one overlaps the nearer end of the interval that is covered so far.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from slepc_mbl.arrays import Array
from slepc_mbl.machine.memory import trim_heap
from slepc_mbl.request import DEFAULT_TOL, Request
from slepc_mbl.solvers.block.band import find_band
from slepc_mbl.solvers.block.basis import no_room_to_grow
from slepc_mbl.solvers.block.found import Found, Progress
from slepc_mbl.solvers.block.schemes import basis_size
from slepc_mbl.solvers.block.solve import solve_band
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import last_place, level_errors, overlapping, rayleigh_ritz

_BALANCED = 4.0  # times √n: the pairs whose dense work takes a little longer than their recurrence
_FEWEST = 300
_SCATTER = 2.0  # times the root of a count of levels: seldom is the true count further off
_CLEAR_CUT = 10  # times the levels' errors
_CLOSER = 0.7  # of the reach of a slice that missed: the next target's distance from the cut


def _with_scatter(levels: float) -> int:
    return math.ceil(levels + _SCATTER * math.sqrt(levels))


def slicing(dimension: int, request: Request) -> tuple[int, Request]:
    """The likely number of slices, and the request for the largest."""
    balanced = max(_FEWEST, _BALANCED * math.sqrt(dimension))
    count = 1 + 2 * int(request.nev / (2 * balanced))
    nev = _with_scatter(_with_scatter(request.nev / count))
    return count, replace(request, nev=min(nev, request.nev))


def _covered(part: Problem, pairs: Eigenpairs, reach: float) -> tuple[float, float]:
    """An interval with all its levels among the pairs. Its ends, the *cuts*, lie in clear gaps."""
    spectrum, points = part.spectrum, np.pad(pairs.energies, 1)
    points[[0, -1]] = part.sigma - reach, part.sigma + reach
    doubt = _CLEAR_CUT * (level_errors(part, pairs).max() + 100 * spectrum.rounding)
    clear = max(reach / part.nev / 2, doubt)
    gaps = np.flatnonzero(np.diff(points) > 2 * clear)
    if not len(gaps):
        return math.inf, -math.inf
    beyond_edge = np.abs(points[[0, -1]] - spectrum.centre) >= spectrum.radius
    cuts = points[gaps[0]] + clear, points[gaps[-1] + 1] - clear
    low, high = np.where(beyond_edge, [-math.inf, math.inf], cuts).tolist()
    return low, high


def _orthonormalize(problem: Problem, energies: np.ndarray, vectors: Array, at_once: int) -> None:
    """Vectors of different slices are orthogonal only as far as they are accurate."""
    rough = overlapping(problem, vectors)
    while len(some := rough[:at_once]):
        rough = rough[at_once // 2 if len(rough) > at_once else at_once :]
        better = rayleigh_ritz(problem, vectors[some])
        if len(better.energies) == len(some):  # or else the check will find the copies
            energies[some], vectors[some] = better.energies, better.vectors


class _Slices:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._count, largest = slicing(problem.layout.dimension, problem.request)
        self._largest, self._first = largest.nev, math.ceil(problem.nev / self._count)
        self._found = Found(problem, Progress(problem.sigma, self._first, problem.request.tol))

    def _reach_of(self, levels: int, target: float) -> float:
        """As the density of states has it."""
        part = self._problem.around(target, levels, DEFAULT_TOL, Checkpoints())
        return find_band(part, levels, levels / 4, multiplets=False).reach

    def _nearer_end(self) -> tuple[float, int]:
        """The end of the covered interval that is nearer the target, and its side."""
        progress, sigma = self._found.progress, self._problem.sigma
        if progress.high - sigma <= sigma - progress.low:
            return progress.high, 1
        return progress.low, -1

    def _join(self, part: Problem, pairs: Eigenpairs, reach: float) -> bool:
        """Whether they take the covered interval further."""
        progress, energies = self._found.progress, pairs.energies
        if len(energies) < part.nev or pairs.residuals.max() > progress.tol:
            return False
        (low, high), errors = _covered(part, pairs, reach), level_errors(part, pairs)
        meets = low < progress.high and high > progress.low if self._found.pieces else low < high
        if not meets or np.any(np.abs(energies - [[progress.low], [progress.high]]) <= errors):
            return False
        known = (progress.low < energies) & (energies < progress.high)
        new = (low < energies) & (energies < high) & ~known
        if not new.any() and progress.low - reach / 2 <= low and high <= progress.high + reach / 2:
            return False
        progress.low, progress.high = min(low, progress.low), max(high, progress.high)
        clearance = pairs.known_reach - np.abs(energies[new] - part.sigma)
        known_reach = np.abs(energies[new] - self._problem.sigma) + clearance
        piece = energies[new], pairs.residuals[new], pairs.vectors[new], known_reach, pairs.scheme
        self._found.pieces.append(Eigenpairs(*piece))
        return True

    def _aim_further(self, missing: int) -> None:
        problem, progress, (cut, side) = self._problem, self._found.progress, self._nearer_end()
        end = problem.sigma + side * self._reach_of(_with_scatter(problem.nev), problem.sigma)
        density = self._largest / (2 * self._reach_of(self._largest, cut))
        levels = max(side * (end - cut) * density, _with_scatter(missing) / 2, _FEWEST / 4)
        new = min(levels, self._largest - _SCATTER * math.sqrt(self._largest))
        progress.nev, progress.misses = min(self._largest, _with_scatter(new)), 0
        inner = 2 * round(new) - progress.nev  # the rest overlap at the cut, and mirror those
        progress.target = cut + side * self._reach_of(inner, cut + side * inner / (2 * density))

    def _aim_again(self, reach: float) -> None:
        """If a closer target is no help, a degenerate level is in the way. No cut may split it."""
        problem, progress, (cut, side) = self._problem, self._found.progress, self._nearer_end()
        if self._found.pieces:
            progress.target = cut + side * _CLOSER * min(reach, abs(progress.target - cut))
        progress.nev *= 2 if progress.misses or not self._found.pieces else 1
        progress.misses += 1
        wider = replace(problem.request, nev=min(progress.nev, problem.nev))
        columns = basis_size(problem.layout.dimension, wider)
        if progress.nev > self._largest and not problem.basis_backend.has_room(
            problem.layout, problem.parts * columns
        ):
            raise no_room_to_grow(columns // 2)
        if progress.nev >= problem.nev:
            self._found.start_afresh(Progress(problem.sigma, problem.nev, progress.tol))

    def _missing(self) -> int:
        (cut, side), sigma = self._nearer_end(), self._problem.sigma
        covered = np.abs(self._found.pairs.energies - sigma) < side * (cut - sigma)
        return self._problem.nev - int(covered.sum())

    def _merged(self) -> Eigenpairs:
        problem, found = self._problem, self._found.pairs
        nearest = np.argsort(np.abs(found.energies - problem.sigma), kind="stable")[: problem.nev]
        chosen = nearest[np.argsort(found.energies[nearest], kind="stable")]
        energies, vectors = found.energies[chosen], self._found.hand_over(chosen)
        for at_once in (self._largest, problem.nev):  # the first pass leaves few, if any
            _orthonormalize(problem, energies, vectors, at_once)
        known_reach = np.asarray(found.known_reach)[chosen]
        ascending = np.maximum.accumulate(energies)  # ties may have changed places
        return Eigenpairs(ascending, found.residuals[chosen], vectors, known_reach, found.scheme)

    def solve(self) -> Eigenpairs:
        problem, found = self._problem, self._found
        while True:
            progress = found.progress
            part = problem.around(progress.target, progress.nev, progress.tol, found)
            if part.nev == problem.nev:
                return solve_band(part)
            part.later_slices = max(0, self._count - 1 - len(found.pieces))
            pairs = solve_band(part)
            reach = np.abs(pairs.energies - part.sigma).max()
            joined = self._join(part, pairs, reach)
            del pairs  # its vectors lie in the basis
            trim_heap()
            if not joined:
                self._aim_again(reach)
            elif (missing := self._missing()) > 0:
                self._aim_further(missing)
            elif progress.tol > DEFAULT_TOL and last_place(problem, found.pairs) < -problem.tie:
                found.start_afresh(Progress(problem.sigma, self._first, DEFAULT_TOL))
            else:
                return self._merged()
            found.discard()


def solve_block(problem: Problem) -> Eigenpairs:
    return _Slices(problem).solve()

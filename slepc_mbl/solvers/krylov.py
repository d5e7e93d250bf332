"""Drive a SLEPc EPS until it has every wanted level.

One Krylov sequence sees only one copy of a degenerate level, and Davidson methods can skip levels.
So a result stands only after a probe, or a fresh solve with the known vectors deflated, finds
nothing more in the window.
"""

from __future__ import annotations

from itertools import chain
from typing import Protocol

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from slepc_mbl.errors import ConvergenceError, root_cause
from slepc_mbl.machine.memory import discard
from slepc_mbl.parallel.device import host_array
from slepc_mbl.solvers.polish import polish
from slepc_mbl.solvers.probe import finds_nothing
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import distances, keep_nearest, rayleigh_ritz
from slepc_mbl.solvers.sizing import GUARD_LEVELS, krylov_basis_size

_MAX_RESTARTS = 2000
_MAX_RESIDUAL = 1e-4  # of the window's width; above it, "nearest" means little


class InaccurateError(ConvergenceError):
    """A failure that another shift, or tighter inner solves, may cure."""


def run_eps(eps: SLEPc.EPS) -> None:
    try:
        eps.solve()
    except BaseException as error:
        eps.incRef()  # destroying an interrupted EPS crashes SLEPc, so let it leak
        raise root_cause(error) from None


def new_eps(problem: Problem, matrix: PETSc.Mat) -> SLEPc.EPS:
    eps = problem.own(SLEPc.EPS().create(problem.layout.comm))
    eps.setOperators(matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setTolerances(problem.request.tol, _MAX_RESTARTS)
    eps.setMonitor(lambda *_: problem.meter.count(0))
    return eps


class Inner(Protocol):
    """The linear solver inside an EPS."""

    def raise_failure(self) -> None: ...
    def deflate(self, known: np.ndarray) -> None: ...


def _converged_vectors(problem: Problem, eps: SLEPc.EPS) -> np.ndarray:
    """The EPS's basis is emptied as they are copied, so that the peak memory doesn't rise."""
    basis = eps.getBV()
    vectors = np.empty((eps.getConverged(), problem.layout.rows))
    on_host = problem.basis_device.name == "cpu"
    for index in reversed(range(basis.getSizes()[1] if on_host else len(vectors))):
        column = basis.getColumn(index)
        if index < len(vectors):
            vectors[index] = host_array(column, "r")
        if on_host:
            discard(host_array(column, "w"))
        basis.restoreColumn(index, column)
    basis.destroy()
    return vectors


def _deflate(problem: Problem, eps: SLEPc.EPS, known: np.ndarray, inner: Inner | None) -> None:
    layout = problem.layout

    def as_vec(values: np.ndarray) -> PETSc.Vec:
        vector = problem.basis_device.zeros(layout.comm, layout.rows)
        host_array(vector, "w")[:] = values
        return vector

    # The default start is the same each time, and has no part in the copies that it missed.
    start = problem.random.standard_normal(layout.rows)
    layout.project_out(known, start)
    vectors = [as_vec(start)]
    eps.setInitialSpace(vectors)
    if inner is None:
        vectors += map(as_vec, known)
        eps.setDeflationSpace(vectors[1:])
    else:
        inner.deflate(known)  # SLEPc would keep two more copies of them
    for vector in vectors:
        vector.destroy()


def _solve_for(
    problem: Problem, eps: SLEPc.EPS, count: int, known: np.ndarray, inner: Inner | None
) -> np.ndarray:
    room, options = problem.layout.dimension - len(known), PETSc.Options()
    count = min(count, room)
    chosen = options.getInt("eps_ncv", 0)
    # Explicit restarts throw the basis away, so those methods get room to need none.
    usual = krylov_basis_size(count) * (2 if eps.getType() in ("lanczos", "arnoldi") else 1)
    size = min(room, max(chosen, count + 1) if chosen else usual)
    eps.setDimensions(count, size, min(size, options.getInt("eps_mpd", size)))
    if len(known):
        _deflate(problem, eps, known, inner)
    run_eps(eps)
    if inner is not None:
        inner.raise_failure()
    if eps.getConverged() < count:
        raise ConvergenceError(
            f"The eigensolver (EPS {eps.getType()}) stopped after {eps.getIterationNumber()} "
            f"iterations with {eps.getConverged()} of {count} pairs. Raise -eps_max_it or -eps_ncv."
        )
    return _converged_vectors(problem, eps)


def _joined(*parts: np.ndarray) -> np.ndarray:
    """Like vstack, but the parts are emptied on the way."""
    joined = np.empty((sum(map(len, parts)), parts[0].shape[1]))
    for source, destination in zip(chain(*parts), joined, strict=True):
        destination[:] = source
        discard(source)
    return joined


def _refined(problem: Problem, vectors: np.ndarray) -> Eigenpairs:
    pairs = rayleigh_ritz(problem, vectors)
    if pairs.residuals.max() > _MAX_RESIDUAL * max(1.0, np.ptp(pairs.energies)):
        raise InaccurateError(
            f"The eigensolver's pairs have true residuals up to {pairs.residuals.max():.1e}. "
            "Lower -st_ksp_rtol, or try -mbl_solver chebyshev."
        )
    return pairs


def nearest_levels(
    problem: Problem, eps: SLEPc.EPS, shift: float, inner: Inner | None = None
) -> Eigenpairs:
    """`eps` finds the levels nearest `shift`."""
    layout, nev, offset = problem.layout, problem.nev, abs(shift - problem.sigma)
    count = nev + GUARD_LEVELS
    pairs = _refined(problem, _solve_for(problem, eps, count, np.empty((0, layout.rows)), inner))
    complete_to, count = -np.inf, 1
    while len(pairs.energies) < layout.dimension:
        reach = np.sort(distances(problem, pairs))[:nev][-1]
        if len(pairs.energies) >= nev:
            if reach <= max(complete_to, 0.0) + problem.tie:
                break
            known_reach = np.abs(pairs.energies - shift).max() - offset
            on_cpu = problem.device.name == "cpu"  # the probe would be slow beside a GPU
            if on_cpu and finds_nothing(problem, pairs.vectors, reach, known_reach):
                break
        known = pairs.vectors
        found = _refined(problem, _solve_for(problem, eps, count, known, inner))
        complete_to = np.abs(found.energies - shift).min() - offset
        pairs = rayleigh_ritz(problem, _joined(known, found.vectors))
        if len(pairs.energies) <= len(known):
            raise InaccurateError(
                f"The eigensolver (EPS {eps.getType()}) keeps returning the same levels, so some "
                "may be missing. Try -mbl_solver chebyshev."
            )
        count = min(2 * count, nev)
    return keep_nearest(problem, polish(problem, pairs))


def solve_edge(problem: Problem) -> Eigenpairs:
    """Plain restarted Lanczos, for a target at an edge of the spectrum."""
    spectrum = problem.spectrum
    lower = problem.sigma < spectrum.centre
    eps = new_eps(problem, problem.matrix)
    which = SLEPc.EPS.Which
    eps.setWhichEigenpairs(which.SMALLEST_REAL if lower else which.LARGEST_REAL)
    eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
    tol = max(min(problem.request.tol, 1e-9) / 10, spectrum.rounding)
    eps.setTolerances(tol, PETSc.Options().getInt("eps_max_it", _MAX_RESTARTS))
    return nearest_levels(problem, eps, spectrum.e_min if lower else spectrum.e_max)

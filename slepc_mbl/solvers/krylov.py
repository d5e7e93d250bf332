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

from slepc_mbl.backends.cpu import CPU
from slepc_mbl.errors import ConvergenceError, root_cause
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.machine.memory import discard
from slepc_mbl.plugin.vectors import HOST_VECS, host_array
from slepc_mbl.solvers.filter import BandFilter
from slepc_mbl.solvers.polish import polish
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import distances, keep_nearest, rayleigh_ritz
from slepc_mbl.solvers.sizing import GUARD_LEVELS, krylov_basis_size

_PROBE_DAMPING = 9.0
# An unknown level leaves half a normal deviate in each lane, so it stays under this norm about
# once in 10⁷ tries. Levels beyond the known ones leave less than 10⁻³.
_PROBE_THRESHOLD = 0.01
_MAX_RESTARTS = 2000
_RESTARTS_AT_AN_EDGE = 300  # a chain takes tens; beyond this the block solver takes over
_RESTARTS_BEFORE_GROWING = 8  # shift-invert takes two to five, unless levels cluster
_MAX_RESIDUAL = 1e-4  # of the window's width; above it, "nearest" means little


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
    if (
        skirt <= 0
        or BandFilter.degree_for(skirt, _PROBE_DAMPING) > 100 + problem.meter.products / 3
    ):
        return False

    def without_known(vectors: np.ndarray) -> np.ndarray:
        for vector in vectors:
            layout.project_out(known, vector)
        return vectors

    blocks = problem.blocks_for(known)
    blocks.load(blocks.work[0], without_known(problem.random.standard_normal((LANES, layout.rows))))
    filtered = BandFilter(spectrum, low, high, skirt, _PROBE_DAMPING).apply(blocks)
    rest = without_known(blocks.unload(filtered).copy())
    return layout.comm.allreduce(float(np.vdot(rest, rest))) < _PROBE_THRESHOLD**2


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
    for index in reversed(range(basis.getSizes()[1])):
        column = basis.getColumn(index)
        if index < len(vectors):
            vectors[index] = host_array(column, "r")
        problem.basis_vecs.discard(column)
        basis.restoreColumn(index, column)
    basis.destroy()
    return vectors


def _deflate(problem: Problem, eps: SLEPc.EPS, known: np.ndarray, inner: Inner | None) -> None:
    layout = problem.layout

    def as_vec(values: np.ndarray) -> PETSc.Vec:
        vector = problem.basis_vecs.zeros(layout.comm, layout.rows)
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


class _Solves:
    """Runs of one EPS. Its basis grows where a cluster of levels is too large for it."""

    def __init__(self, problem: Problem, eps: SLEPc.EPS, inner: Inner | None) -> None:
        self._problem, self._eps, self._inner = problem, eps, inner
        options = PETSc.Options()
        self._chosen_size = options.getInt("eps_ncv", 0)
        left_to_us = not (self._chosen_size or options.hasName("eps_max_it"))
        self._may_grow = left_to_us and inner is not None and eps.getType() == "krylovschur"
        self._least_size = 0
        if self._may_grow:
            eps.setTolerances(eps.getTolerances()[0], _RESTARTS_BEFORE_GROWING)

    def _size(self, count: int) -> int:
        if self._chosen_size:
            return max(self._chosen_size, count + 1)
        # Explicit restarts throw the basis away, so those methods get room to need none.
        factor = 2 if self._eps.getType() in ("lanczos", "arnoldi") else 1
        return max(factor * krylov_basis_size(count), self._least_size)

    def _grow(self, size: int) -> None:
        self._least_size = 2 * size
        if not CPU.has_room(self._problem.layout, self._least_size):
            raise ConvergenceError(
                f"The eigensolver needs more than {size} basis vectors, as levels crowd at the "
                "target, and memory is short. Give the sample more nodes, or move the target."
            )

    def find(self, count: int, known: np.ndarray) -> np.ndarray:
        """Eigenvectors beyond the `known` ones, nearest first. A cluster may leave them fewer."""
        problem, eps = self._problem, self._eps
        room = problem.layout.dimension - len(known)
        count = min(count, room)
        while True:
            size = min(room, self._size(count))
            eps.setDimensions(count, size, min(size, PETSc.Options().getInt("eps_mpd", size)))
            if len(known):
                _deflate(problem, eps, known, self._inner)
            run_eps(eps)
            if self._inner is not None:
                self._inner.raise_failure()
            found = eps.getConverged()
            if found < count and self._may_grow and (found or size < room):
                self._grow(size)
            elif found < count:
                raise (InaccurateError if self._may_grow else ConvergenceError)(
                    f"The eigensolver (EPS {eps.getType()}) stopped after "
                    f"{eps.getIterationNumber()} iterations with {found} of {count} pairs. Raise "
                    "-eps_max_it or -eps_ncv."
                )
            if found:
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
    solves = _Solves(problem, eps, inner)
    pairs = _refined(problem, solves.find(nev + GUARD_LEVELS, np.empty((0, layout.rows))))
    complete_to, count = -np.inf, 1
    while len(pairs.energies) < layout.dimension:
        reach = np.sort(distances(problem, pairs))[:nev][-1]
        if len(pairs.energies) >= nev:
            if reach <= max(complete_to, 0.0) + problem.tie:
                break
            known_reach = np.abs(pairs.energies - shift).max() - offset
            # The probe runs on the host, so it would be slow beside a GPU.
            on_cpu = problem.vecs is HOST_VECS
            if on_cpu and finds_nothing(problem, pairs.vectors, reach, known_reach):
                break
        known = pairs.vectors
        found = _refined(problem, solves.find(max(count, nev - len(known)), known))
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
    eps.setTolerances(tol, PETSc.Options().getInt("eps_max_it", _RESTARTS_AT_AN_EDGE))
    return nearest_levels(problem, eps, spectrum.e_min if lower else spectrum.e_max)

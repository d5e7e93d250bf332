"""One entry for each solver; and the way from a problem to its checked eigenpairs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

from slepc_mbl.backends.cpu import CPU
from slepc_mbl.errors import ConvergenceError
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.operators.base import OperatorSize
from slepc_mbl.request import BLOCK, SHIFT_INVERT, Request
from slepc_mbl.solvers.block import schemes as block_costs
from slepc_mbl.solvers.block.band import levels_to_the_edge
from slepc_mbl.solvers.block.slices import slicing, solve_block
from slepc_mbl.solvers.check import check
from slepc_mbl.solvers.edges import find_edges
from slepc_mbl.solvers.krylov import solve_edge
from slepc_mbl.solvers.polish import polish
from slepc_mbl.solvers.problem import Eigenpairs, Problem, Spectrum
from slepc_mbl.solvers.ritz import residual_norms
from slepc_mbl.solvers.shift_invert import costs as shift_invert_costs
from slepc_mbl.solvers.shift_invert.transform import solve_sinvert
from slepc_mbl.solvers.sizing import Forecast, Memory, Pace, RankBytes

_EDGE_ZONE = 0.0025  # of the spectrum's width
_MOST_LANCZOS_LEVELS = 200  # beyond it, orthogonalization costs more than a filter
_LEVELS_IN_THE_WAY = 10


def solve_dense(problem: Problem) -> Eigenpairs:
    """Also sets the problem's spectrum, since it finds the edges on the way."""
    layout, comm = problem.layout, problem.layout.comm
    levels, pieces, rows = np.empty(0), None, comm.gather(problem.operator.local_rows())
    if comm.rank == 0:
        matrix = sparse.vstack(rows).toarray(order="F")
        levels, whole = linalg.eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
    levels = comm.bcast(levels)
    problem.set_spectrum(Spectrum(float(levels[0]), float(levels[-1])))
    nearest = np.sort(np.argsort(np.abs(levels - problem.sigma), kind="stable")[: problem.nev])
    if comm.rank == 0:
        pieces = np.hsplit(whole.T[nearest], np.cumsum(layout.row_counts)[:-1])
    vectors = np.ascontiguousarray(comm.scatter(pieces))
    energies = levels[nearest]
    return Eigenpairs(energies, residual_norms(problem, energies, vectors), vectors)


def solve_diagonal(problem: Problem) -> Eigenpairs:
    """Also sets the problem's spectrum."""
    layout, diagonal = problem.layout, problem.operator.diagonal()
    problem.set_spectrum(Spectrum(-layout.largest(-diagonal), layout.largest(diagonal)))
    ours = np.argsort(np.abs(diagonal - problem.sigma), kind="stable")[: problem.nev]
    levels, rows = (
        np.concatenate(layout.comm.allgather(each))
        for each in (diagonal[ours], ours + layout.first_row)
    )
    nearest = np.argsort(np.abs(levels - problem.sigma), kind="stable")[: problem.nev]
    nearest = nearest[np.argsort(levels[nearest], kind="stable")]
    vectors = (rows[nearest, None] == layout.first_row + np.arange(layout.rows)).astype(float)
    return Eigenpairs(levels[nearest], np.zeros(problem.nev), vectors)


class Costs(Protocol):
    def basis_size(self, dimension: int, request: Request, /) -> int: ...
    def largest_dense(self, nev: int, /) -> int:
        """The largest dimension that the solver leaves to LAPACK."""

    def memory(self, size: OperatorSize, request: Request, held: RankBytes, /) -> Memory:
        """Besides its basis and the host's work blocks."""

    def forecast(
        self, n: int, request: Request, statistics: MatrixStatistics, h: float, pace: Pace, /
    ) -> Forecast:
        """Its time leaves out the dense steps."""


class Solver(NamedTuple):
    solve: Callable[[Problem], Eigenpairs]
    costs: Costs
    lanczos_at_edges: bool
    slepc_holds_basis: bool  # so PETSc's indices must be able to count its entries
    # The likely number of slices of a window, and the request for the largest.
    slicing: Callable[[int, Request], tuple[int, Request]] = lambda _, request: (1, request)


SOLVERS = {
    SHIFT_INVERT: Solver(
        solve_sinvert, shift_invert_costs, lanczos_at_edges=False, slepc_holds_basis=True
    ),
    BLOCK: Solver(
        solve_block, block_costs, lanczos_at_edges=True, slepc_holds_basis=False, slicing=slicing
    ),
}


def uses_dense(dimension: int, request: Request) -> bool:
    return dimension <= SOLVERS[request.solver].costs.largest_dense(request.nev)


def uses_lanczos(request: Request, epsilon: float) -> bool:
    """`epsilon` is the target's place between the spectrum's edges, from 0 to 1.

    SLEPc's Lanczos method would run on the host, so a GPU goes on with the block solver.
    """
    at_edge = min(epsilon, 1 - epsilon) <= _EDGE_ZONE and request.nev <= _MOST_LANCZOS_LEVELS
    return at_edge and request.device == CPU.name and SOLVERS[request.solver].lanczos_at_edges


def _at_an_edge(problem: Problem) -> tuple[str, Eigenpairs] | None:
    epsilon = 0.5 + (problem.sigma - problem.spectrum.centre) / (2 * problem.spectrum.radius)
    if not uses_lanczos(problem.request, epsilon):
        return None
    if levels_to_the_edge(problem) > problem.nev + _LEVELS_IN_THE_WAY:  # it would find them all
        return None
    try:
        return "lanczos", solve_edge(problem)
    except ConvergenceError:  # levels crowd at this edge, which a filter minds less
        return None


def find_eigenpairs(problem: Problem) -> tuple[str, Eigenpairs]:
    """The method's name, and exactly the `nev` levels nearest the target."""
    name = problem.request.solver
    if uses_dense(problem.layout.dimension, problem.request):
        method, pairs = "dense", polish(problem, solve_dense(problem))
    elif problem.statistics.hopping_variance == 0:
        method, pairs = "diagonal", solve_diagonal(problem)
    else:
        problem.set_spectrum(find_edges(problem))
        method, pairs = _at_an_edge(problem) or (name, SOLVERS[name].solve(problem))
    return method, check(problem, pairs)

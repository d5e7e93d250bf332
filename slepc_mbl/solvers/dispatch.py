"""One entry for each solver; and the way from a problem to its checked eigenpairs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from slepc_mbl.backends.cpu import CPU
from slepc_mbl.errors import ConvergenceError
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.operators.base import OperatorSize
from slepc_mbl.request import BLOCK, SHIFT_INVERT, Request
from slepc_mbl.solvers.block import schemes as block_costs
from slepc_mbl.solvers.block.attempt import LapackIsQuicker
from slepc_mbl.solvers.block.band import levels_to_the_edge
from slepc_mbl.solvers.block.slices import slicing, solve_block
from slepc_mbl.solvers.check import check
from slepc_mbl.solvers.dense import solve_dense, solve_diagonal
from slepc_mbl.solvers.edges import find_edges
from slepc_mbl.solvers.krylov import solve_edge
from slepc_mbl.solvers.polish import polish
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.shift_invert import costs as shift_invert_costs
from slepc_mbl.solvers.shift_invert.transform import solve_sinvert
from slepc_mbl.solvers.sizing import Forecast, Memory, Pace, RankBytes

_EDGE_ZONE = 0.0025  # of the spectrum's width
_MOST_LANCZOS_LEVELS = 200  # beyond it, orthogonalization costs more than a filter
_LEVELS_IN_THE_WAY = 10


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
    return request.levels_only or dimension <= SOLVERS[request.solver].costs.largest_dense(
        request.nev
    )


def uses_lanczos(request: Request, epsilon: float) -> bool:
    """`epsilon` is the target's place between the spectrum's edges, from 0 to 1.

    SLEPc's Lanczos method would run on the host, so a GPU goes on with the block solver.
    """
    at_edge = min(epsilon, 1 - epsilon) <= _EDGE_ZONE and request.nev <= _MOST_LANCZOS_LEVELS
    return at_edge and request.device == CPU.name and SOLVERS[request.solver].lanczos_at_edges


def _at_an_edge(problem: Problem) -> tuple[str, Eigenpairs] | None:
    epsilon = 0.5 + (problem.sigma - problem.spectrum.centre) / (2 * problem.spectrum.radius)
    if problem.operator.is_complex or not uses_lanczos(problem.request, epsilon):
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
        pairs = solve_dense(problem, problem.backend)
        if problem.request.levels_only:
            return "dense", pairs
        method, pairs = "dense", polish(problem, pairs)
    elif problem.statistics.hopping_variance == 0:
        method, pairs = "diagonal", solve_diagonal(problem, problem.operator.diagonal())
    else:
        problem.set_spectrum(find_edges(problem))
        try:
            method, pairs = _at_an_edge(problem) or (name, SOLVERS[name].solve(problem))
        except LapackIsQuicker:
            problem.release_to(0)
            method, pairs = "dense", polish(problem, solve_dense(problem, CPU))
    return method, check(problem, pairs)

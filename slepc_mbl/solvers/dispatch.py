"""One entry for each solver; and the way from a problem to its checked eigenpairs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.model.outline import Outline
from slepc_mbl.request import BLOCK, SHIFT_INVERT, Request
from slepc_mbl.solvers.block import costs as block_costs
from slepc_mbl.solvers.block.attempts import solve_block
from slepc_mbl.solvers.check import check
from slepc_mbl.solvers.dense import solve_dense, solve_diagonal
from slepc_mbl.solvers.edges import find_edges
from slepc_mbl.solvers.krylov import solve_edge
from slepc_mbl.solvers.polish import polish
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.shift_invert import costs as shift_invert_costs
from slepc_mbl.solvers.shift_invert.transform import solve_sinvert
from slepc_mbl.solvers.sizing import Forecast, Needs, Pace, Shares, Sized

_EDGE_ZONE = 0.0025  # of the spectrum's width
_MOST_LANCZOS_LEVELS = 200  # beyond it, orthogonalization costs more than a filter


class Costs(Protocol):
    def basis_size(self, dimension: int, nev: int, /) -> int: ...
    def largest_dense(self, nev: int, /) -> int:
        """The largest dimension that the solver leaves to LAPACK."""

    def memory(self, job: Sized, shares: Shares, /) -> Needs: ...
    def forecast(self, job: Sized, outline: Outline, h: float, pace: Pace, /) -> Forecast:
        """Its time leaves out the dense steps."""


class Solver(NamedTuple):
    solve: Callable[[Problem], Eigenpairs]
    costs: Costs
    lanczos_at_edges: bool
    slepc_holds_basis: bool  # so PETSc's indices must be able to count its entries


SOLVERS = {
    SHIFT_INVERT: Solver(
        solve_sinvert, shift_invert_costs, lanczos_at_edges=False, slepc_holds_basis=True
    ),
    BLOCK: Solver(solve_block, block_costs, lanczos_at_edges=True, slepc_holds_basis=False),
}


def uses_dense(dimension: int, request: Request) -> bool:
    return dimension <= SOLVERS[request.solver].costs.largest_dense(request.nev)


def uses_lanczos(request: Request, epsilon: float) -> bool:
    """`epsilon` is the target's place between the spectrum's edges, from 0 to 1."""
    at_edge = min(epsilon, 1 - epsilon) <= _EDGE_ZONE and request.nev <= _MOST_LANCZOS_LEVELS
    return at_edge and SOLVERS[request.solver].lanczos_at_edges


def _at_an_edge(problem: Problem) -> tuple[str, Eigenpairs] | None:
    epsilon = 0.5 + (problem.sigma - problem.spectrum.centre) / (2 * problem.spectrum.radius)
    if not uses_lanczos(problem.request, epsilon):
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
    elif problem.operator.outline.hopping_variance == 0:
        method, pairs = "diagonal", solve_diagonal(problem)
    else:
        problem.set_spectrum(find_edges(problem))
        method, pairs = _at_an_edge(problem) or (name, SOLVERS[name].solve(problem))
    return method, check(problem, pairs)

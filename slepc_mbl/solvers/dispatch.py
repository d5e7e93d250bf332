"""Pick the method for a problem, run it, and check what it returns."""

from __future__ import annotations

from slepc_mbl.sizing import uses_dense
from slepc_mbl.solvers.chebyshev import solve_chebyshev
from slepc_mbl.solvers.check import check
from slepc_mbl.solvers.dense import solve_dense
from slepc_mbl.solvers.edges import find_edges
from slepc_mbl.solvers.krylov import solve_edge
from slepc_mbl.solvers.polish import polish
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.sinvert import solve_sinvert

_EDGE_ZONE = 0.005  # of the spectrum's radius
_MOST_LANCZOS_LEVELS = 200  # beyond it, orthogonalization costs more than a filter


def _at_edge(problem: Problem) -> bool:
    distance = min(abs(edge - problem.sigma) for edge in problem.spectrum)
    return distance <= _EDGE_ZONE * problem.spectrum.radius and problem.nev <= _MOST_LANCZOS_LEVELS


def find_eigenpairs(problem: Problem) -> tuple[str, Eigenpairs]:
    """The method's name, and exactly the `nev` levels nearest the target."""
    if uses_dense(problem.layout.dimension, problem.request):
        method, pairs = "dense", polish(problem, solve_dense(problem))
    else:
        problem.aim(find_edges(problem))
        if problem.request.solver == "sinvert":
            method, pairs = "sinvert", solve_sinvert(problem)
        elif _at_edge(problem):
            method, pairs = "lanczos", solve_edge(problem)
        else:
            method, pairs = "chebyshev", solve_chebyshev(problem)
    return method, check(problem, pairs)

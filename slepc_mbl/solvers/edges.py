"""E_min and E_max, by SLEPc. Options with the prefix `-edges_` change this solve."""

from __future__ import annotations

from slepc4py import SLEPc

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.solvers.krylov import run_eps
from slepc_mbl.solvers.problem import Problem, Spectrum

_TOLERANCE = 1e-12
_BASIS_SIZE = 18  # smaller is quicker still, but slow to tell close levels apart
_MAX_RESTARTS = 5000


def find_edges(problem: Problem) -> Spectrum:
    eps = problem.own(SLEPc.EPS().create(problem.layout.comm))
    eps.setOptionsPrefix("edges_")
    eps.setOperators(problem.matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setDimensions(1, min(_BASIS_SIZE, problem.layout.dimension))
    eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)  # an edge may lie at zero
    eps.setTolerances(_TOLERANCE * problem.operator.norm_bound, _MAX_RESTARTS)
    eps.setFromOptions()
    edges = []
    for which in (SLEPc.EPS.Which.SMALLEST_REAL, SLEPc.EPS.Which.LARGEST_REAL):
        eps.setWhichEigenpairs(which)
        run_eps(eps)
        if eps.getConverged() < 1:
            raise ConvergenceError(
                "The search for the spectrum's edges (EPS) stopped early. Raise -edges_eps_max_it "
                "or -edges_eps_ncv."
            )
        edges.append(eps.getEigenvalue(0).real)
    eps.destroy()
    return Spectrum(*edges)

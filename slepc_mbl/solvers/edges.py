"""E_min and E_max. SLEPc finds them where levels crowd, or if there are `-edges_` options."""

from __future__ import annotations

import numpy as np
from slepc4py import SLEPc

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.plugin.library import all_options
from slepc_mbl.solvers.krylov import run_eps
from slepc_mbl.solvers.problem import Problem, Spectrum

_TOLERANCE, _ROUGH_TOLERANCE = 1e-12, 1e-6
_BASIS_SIZE = 24  # 18 is a little quicker, but stalls where a dozen levels cluster at an edge
_MAX_RESTARTS, _RESTARTS_BEFORE_ROUGH = 5000, 200


def _edge(eps: SLEPc.EPS, which: SLEPc.EPS.Which) -> float | None:
    eps.setWhichEigenpairs(which)
    run_eps(eps)
    return eps.getEigenvalue(0).real if eps.getConverged() else None


def _has_users_options() -> bool:
    return any(name.startswith("edges_") for name in all_options())


def find_edges(problem: Problem) -> Spectrum:
    """Where levels crowd at an edge and the request allows it, bounds a little outside them."""
    rough, norm = problem.request.bounds_may_be_rough, problem.operator.norm_bound
    is_complex = problem.operator.is_complex  # which is more than this SLEPc can take
    if is_complex or not _has_users_options():
        found = problem.extreme_levels(problem.operator, _TOLERANCE * norm, problem.meter)
        if found is not None:
            return Spectrum(*found)
    if is_complex:
        found = problem.extreme_levels(problem.operator, _ROUGH_TOLERANCE * norm, problem.meter)
        if found is None and not rough and problem.request.target is None:
            raise ConvergenceError("The search for the spectrum's edges stalls. Set -eps_target.")
        return Spectrum(
            *np.add(found or (-norm, norm), np.array([-1, 1]) * _ROUGH_TOLERANCE * norm)
        )
    eps = problem.own(SLEPc.EPS().create(problem.layout.comm))
    eps.setOptionsPrefix("edges_")
    eps.setOperators(problem.matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setDimensions(1, min(_BASIS_SIZE, problem.layout.dimension))
    eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)  # an edge may lie at zero
    eps.setTolerances(_TOLERANCE * norm, _RESTARTS_BEFORE_ROUGH if rough else _MAX_RESTARTS)
    eps.setFromOptions()
    ends = (SLEPc.EPS.Which.SMALLEST_REAL, SLEPc.EPS.Which.LARGEST_REAL)
    (low, high), margin = (_edge(eps, which) for which in ends), 0.0
    if rough and None in (low, high):
        eps.setTolerances(_ROUGH_TOLERANCE * norm, _MAX_RESTARTS)
        (low, high), margin = (_edge(eps, which) for which in ends), 100 * _ROUGH_TOLERANCE * norm
    if low is None or high is None:
        raise ConvergenceError(
            "The search for the spectrum's edges (EPS) stopped early. Raise -edges_eps_max_it "
            "or -edges_eps_ncv."
        )
    eps.destroy()
    return Spectrum(low - margin, high + margin)

"""E_min and E_max. SLEPc finds them where levels crowd, or if there are `-edges_` options."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from scipy import linalg
from slepc4py import SLEPc

from slepc_mbl.devices.cpu import host_array
from slepc_mbl.errors import ConvergenceError
from slepc_mbl.plugin.library import all_options
from slepc_mbl.plugin.matrices import shell_matrix
from slepc_mbl.solvers.krylov import run_eps
from slepc_mbl.solvers.problem import Problem, Spectrum

_MOST_STEPS = 3000  # a chain takes one or two hundred
_FIRST_TEST, _STEPS_BETWEEN_TESTS = 60, 12  # a test takes as long as several steps of a short chain
_TOLERANCE, _ROUGH_TOLERANCE = 1e-12, 1e-6
_BASIS_SIZE = 24  # 18 is a little quicker, but stalls where a dozen levels cluster at an edge
_MAX_RESTARTS, _RESTARTS_BEFORE_ROUGH = 5000, 200


def _lowest(diagonal: np.ndarray, couplings: list[float], tolerance: float) -> float | None:
    """The lowest Ritz value, if its residual is small or it has a copy."""
    values, vectors = linalg.eigh_tridiagonal(
        diagonal, couplings[:-1], select="i", select_range=(0, min(1, len(diagonal) - 1))
    )
    evidence = min([abs(couplings[-1] * vectors[-1, 0]), *np.diff(values)])
    return float(values[0]) if evidence <= tolerance else None


def _iterate(
    problem: Problem, matrix: PETSc.Mat, vectors: list[PETSc.Vec], tolerance: float
) -> Spectrum | None:
    previous, current, product = vectors
    diagonal: list[float] = []
    couplings: list[float] = []
    found: dict[int, float] = {}  # by the sign that makes an edge the lowest

    def test() -> dict[int, float]:
        signs = {1, -1} - found.keys()
        lowest = {sign: _lowest(sign * np.array(diagonal), couplings, tolerance) for sign in signs}
        return {sign: sign * value for sign, value in lowest.items() if value is not None}

    for step in range(1, _MOST_STEPS + 1):
        matrix.mult(current, product)
        product.axpy(-couplings[-1] if couplings else 0.0, previous)
        diagonal.append(product.dot(current))
        product.axpy(-diagonal[-1], current)
        couplings.append(product.norm())
        if step in range(_FIRST_TEST, step + 1, _STEPS_BETWEEN_TESTS) or couplings[-1] <= tolerance:
            found = problem.layout.compute_on_root(test) | found
            if len(found) == 2:
                return Spectrum(found[1], found[-1])
        product.scale(1 / couplings[-1])
        previous, current, product = current, product, previous
    return None


def edges_by_recurrence(problem: Problem, tolerance: float) -> Spectrum | None:
    """By the Lanczos recurrence alone, which finds both at once and keeps no basis.

    Its vectors lose their orthogonality, but only as a Ritz value converges, and the extreme ones
    stay right (Paige). None where levels crowd too much at an edge.
    """
    layout, mark = problem.layout, problem.mark()
    matrix = problem.own(shell_matrix(problem.operator, problem.device, problem.meter))
    vectors = [problem.own(problem.device.zeros(layout.comm, layout.rows)) for _ in range(3)]
    host_array(vectors[1], "w")[:] = problem.random.standard_normal(layout.rows)
    vectors[1].normalize()
    spectrum = _iterate(problem, matrix, vectors, tolerance)
    problem.release_to(mark)
    return spectrum


def _edge(eps: SLEPc.EPS, which: SLEPc.EPS.Which) -> float | None:
    eps.setWhichEigenpairs(which)
    run_eps(eps)
    return eps.getEigenvalue(0).real if eps.getConverged() else None


def _has_users_options() -> bool:
    return any(name.startswith("edges_") for name in all_options())


def find_edges(problem: Problem) -> Spectrum:
    """Where levels crowd at an edge and the request allows it, bounds a little outside them."""
    rough, norm = problem.request.bounds_may_be_rough, problem.operator.norm_bound
    if not _has_users_options():
        found = edges_by_recurrence(problem, _TOLERANCE * norm)
        if found is not None:
            return found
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

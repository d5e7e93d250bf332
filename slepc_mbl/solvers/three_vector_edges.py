"""E_min and E_max by the Lanczos recurrence alone, for a GPU that has no room for a basis.

Its vectors lose their orthogonality, but only as a Ritz value converges, and the extreme ones stay
right (Paige). A converged value then comes back as copies of itself.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from slepc_mbl.parallel.device import host_array
from slepc_mbl.solvers.problem import Problem, Spectrum

_MOST_STEPS = 3000  # a chain takes one or two hundred
_STEPS_BETWEEN_TESTS = 5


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
        lowest = {
            sign: _lowest(sign * np.array(diagonal), couplings, tolerance) for sign in (1, -1)
        }
        return {sign: sign * value for sign, value in lowest.items() if value is not None}

    for step in range(1, _MOST_STEPS + 1):
        matrix.mult(current, product)
        product.axpy(-couplings[-1] if couplings else 0.0, previous)
        diagonal.append(product.dot(current))
        product.axpy(-diagonal[-1], current)
        couplings.append(product.norm())
        if step % _STEPS_BETWEEN_TESTS == 0 or couplings[-1] <= tolerance:
            found = problem.layout.compute_on_root(test) | found
            if len(found) == 2:
                return Spectrum(found[1], found[-1])
        product.scale(1 / couplings[-1])
        previous, current, product = current, product, previous
    return None


def edges_on_device(problem: Problem, tolerance: float) -> Spectrum | None:
    """None where levels crowd too much at an edge."""
    layout, mark = problem.layout, problem.mark()
    matrix = problem.own(problem.operator.matrix(problem.device, problem.meter))
    vectors = [problem.own(problem.device.zeros(layout.comm, layout.rows)) for _ in range(3)]
    host_array(vectors[1], "w")[:] = problem.random.standard_normal(layout.rows)
    vectors[1].normalize()
    spectrum = _iterate(problem, matrix, vectors, tolerance)
    problem.release_to(mark)
    return spectrum

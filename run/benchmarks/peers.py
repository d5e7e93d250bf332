"""Other ways to get the same eigenpairs, each set up as its own expert would."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import linalg
from slepc4py import SLEPc

from slepc_mbl.request import DEFAULT_TOL

Pairs = tuple[np.ndarray, np.ndarray]  # energies, and vectors as columns
Solve = Callable[[float], Pairs]  # to a tolerance; what all tolerances share is done by then
# Its defaults, with METIS's ordering (2), but without the needless refinement of each solve (8).
_PARDISO_SETTINGS = {1: 1, 2: 2, 8: 0, 10: 8, 21: 1}


class Question(NamedTuple):
    matrix: sparse.csr_matrix
    sigma: float
    nev: int
    edges: tuple[float, float] = (np.nan, np.nan)  # the direct solvers need none

    @property
    def shifted(self) -> sparse.csr_matrix:
        return (self.matrix - self.sigma * sparse.identity(self.matrix.shape[0])).tocsr()


def _arpack(question: Question, solve: Callable[..., np.ndarray]) -> Solve:
    matrix, sigma, nev, _ = question
    inverse = linalg.LinearOperator(matrix.shape, solve, dtype=float)
    return lambda tol: linalg.eigsh(matrix, nev, sigma=sigma, OPinv=inverse, tol=tol / 10)


def superlu(question: Question) -> Solve:
    # A symmetric ordering with little pivoting: several times faster than SciPy's default here.
    factors = linalg.splu(
        question.shifted.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.001,
        options={"SymmetricMode": True},
    )
    return _arpack(question, factors.solve)


def pardiso(question: Question) -> Solve:
    from pypardiso import PyPardisoSolver

    upper = sparse.triu(question.shifted, format="csr")
    solver = PyPardisoSolver(mtype=-2)
    for number, value in _PARDISO_SETTINGS.items():
        solver.set_iparm(number, value)
    solver.factorize(upper)
    solver.set_phase(33)  # solve only, and skip the wrapper's comparison of matrices
    solve = _arpack(question, lambda b: solver._call_pardiso(upper, b))
    weakref.finalize(solve, solver.free_memory, everything=True)
    return solve


def _slepc(question: Question, configure: Callable[[SLEPc.EPS], None], margin: float = 10) -> Solve:
    matrix, sigma, nev, _ = question
    assembled = PETSc.Mat().createAIJ(
        matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data)
    )
    assembled.setOption(PETSc.Mat.Option.SYMMETRIC, True)

    def solve(tol: float) -> Pairs:
        eps = SLEPc.EPS().create()
        eps.setOperators(assembled)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setDimensions(nev)
        eps.setTolerances(tol / margin)
        configure(eps)
        eps.solve()
        vector, energies = assembled.createVecRight(), []
        # An interval solver returns more than were asked for, and not in order of distance.
        nearest = sorted(range(eps.getConverged()), key=lambda i: abs(eps.getEigenvalue(i) - sigma))
        vectors = np.empty((len(nearest[:nev]), matrix.shape[0]))
        for index, row in zip(nearest, vectors, strict=False):
            energies.append(eps.getEigenpair(index, vector).real)
            row[:] = vector.getArray()
        eps.destroy()
        vector.destroy()
        return np.array(energies), vectors.T

    weakref.finalize(solve, assembled.destroy)
    return solve


def _shift_invert(eps: SLEPc.EPS, sigma: float) -> PETSc.KSP:
    eps.setTarget(sigma)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.getST().setType("sinvert")
    return eps.getST().getKSP()


def mumps(question: Question) -> Solve:
    def configure(eps: SLEPc.EPS) -> None:
        ksp = _shift_invert(eps, question.sigma)
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType("mumps")
        PETSc.Options().setValue("st_mat_mumps_icntl_14", 50)

    return _slepc(question, configure)


def stock_minres(question: Question) -> Solve:
    """Our default method and tolerances, with no Python in the loop."""
    matrix, edges, norms = question.matrix, question.edges, linalg.norm(question.shifted, axis=1)
    index = np.arange(len(norms) + 1, dtype=PETSc.IntType)
    row_norms = PETSc.Mat().createAIJ(matrix.shape, csr=(index, index[:-1], norms))

    def configure(eps: SLEPc.EPS) -> None:
        ksp = _shift_invert(eps, question.sigma)
        eps.getST().setPreconditionerMat(row_norms)
        ksp.setType("minres")
        ksp.setTolerances(rtol=DEFAULT_TOL / 10, max_it=40 * len(norms))
        ksp.getPC().setType("jacobi")

    return _slepc(question, configure, margin=(edges[1] - edges[0]) / 2 + 1)


def slepc_filter(question: Question) -> Solve:
    """SLEPc's polynomial filter, given an interval from a Gaussian density of states."""
    matrix, sigma, nev, edges = question
    dimension = matrix.shape[0]
    variance = matrix.multiply(matrix).sum() / dimension - matrix.diagonal().mean() ** 2
    reach = 0.7 * nev * np.sqrt(2 * np.pi * variance) / dimension

    def configure(eps: SLEPc.EPS) -> None:
        eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
        eps.setInterval(sigma - reach, sigma + reach)
        eps.setDimensions(2 * nev)
        transform = eps.getST()
        transform.setType("filter")
        transform.setFilterRange(edges[0] - 0.01, edges[1] + 0.01)
        transform.setFilterDegree(int(1.5 * (edges[1] - edges[0]) / reach))

    return _slepc(question, configure)


PEERS = {peer.__name__: peer for peer in (pardiso, mumps, superlu, slepc_filter, stock_minres)}

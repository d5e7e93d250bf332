"""Other ways to get the same eigenpairs, each set up as its own expert would."""

from __future__ import annotations

import weakref
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import linalg
from slepc4py import SLEPc

from slepc_mbl.request import DEFAULT_TOL

NEV = 50
Pairs = tuple[np.ndarray, np.ndarray]  # energies, and vectors as columns
Solve = Callable[[float], Pairs]  # to a tolerance; what all tolerances share is done by then


def _shifted(matrix: sparse.csr_matrix, sigma: float) -> sparse.csr_matrix:
    return (matrix - sigma * sparse.identity(matrix.shape[0])).tocsr()


def _arpack(matrix: sparse.csr_matrix, sigma: float, solve: Callable[..., np.ndarray]) -> Solve:
    inverse = linalg.LinearOperator(matrix.shape, solve, dtype=float)
    return lambda tol: linalg.eigsh(matrix, NEV, sigma=sigma, OPinv=inverse, tol=tol / 10)


def superlu(matrix: sparse.csr_matrix, sigma: float, _edges: tuple[float, float]) -> Solve:
    # A symmetric ordering with little pivoting: several times faster than SciPy's default here.
    factors = linalg.splu(
        _shifted(matrix, sigma).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.001,
        options={"SymmetricMode": True},
    )
    return _arpack(matrix, sigma, factors.solve)


def pardiso(matrix: sparse.csr_matrix, sigma: float, _edges: tuple[float, float]) -> Solve:
    from pypardiso import PyPardisoSolver

    upper = sparse.triu(_shifted(matrix, sigma), format="csr")
    solver = PyPardisoSolver(mtype=-2)
    solver.factorize(upper)
    solver.set_phase(33)  # solve only, and skip the wrapper's comparison of matrices
    solve = _arpack(matrix, sigma, lambda b: solver._call_pardiso(upper, b))
    weakref.finalize(solve, solver.free_memory, everything=True)
    return solve


def _slepc(
    matrix: sparse.csr_matrix,
    sigma: float,
    configure: Callable[[SLEPc.EPS], None],
    margin: float = 10,
) -> Solve:
    assembled = PETSc.Mat().createAIJ(
        matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data)
    )
    assembled.setOption(PETSc.Mat.Option.SYMMETRIC, True)

    def solve(tol: float) -> Pairs:
        eps = SLEPc.EPS().create()
        eps.setOperators(assembled)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setDimensions(NEV)
        eps.setTolerances(tol / margin)
        configure(eps)
        eps.solve()
        vector, energies = assembled.createVecRight(), []
        # An interval solver returns more than were asked for, and not in order of distance.
        nearest = sorted(range(eps.getConverged()), key=lambda i: abs(eps.getEigenvalue(i) - sigma))
        vectors = np.empty((len(nearest[:NEV]), matrix.shape[0]))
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


def mumps(matrix: sparse.csr_matrix, sigma: float, _edges: tuple[float, float]) -> Solve:
    def configure(eps: SLEPc.EPS) -> None:
        ksp = _shift_invert(eps, sigma)
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType("mumps")
        PETSc.Options().setValue("st_mat_mumps_icntl_14", 50)

    return _slepc(matrix, sigma, configure)


def stock_minres(matrix: sparse.csr_matrix, sigma: float, edges: tuple[float, float]) -> Solve:
    """Our default method and tolerances, with no Python in the loop."""
    norms = linalg.norm(_shifted(matrix, sigma), axis=1)
    index = np.arange(len(norms) + 1, dtype=PETSc.IntType)
    row_norms = PETSc.Mat().createAIJ(matrix.shape, csr=(index, index[:-1], norms))

    def configure(eps: SLEPc.EPS) -> None:
        ksp = _shift_invert(eps, sigma)
        eps.getST().setPreconditionerMat(row_norms)
        ksp.setType("minres")
        ksp.setTolerances(rtol=DEFAULT_TOL / 10, max_it=40 * len(norms))
        ksp.getPC().setType("jacobi")

    return _slepc(matrix, sigma, configure, margin=(edges[1] - edges[0]) / 2 + 1)


def slepc_filter(matrix: sparse.csr_matrix, sigma: float, edges: tuple[float, float]) -> Solve:
    """SLEPc's polynomial filter, given an interval from a Gaussian density of states."""
    dimension = matrix.shape[0]
    variance = matrix.multiply(matrix).sum() / dimension - matrix.diagonal().mean() ** 2
    reach = 0.7 * NEV * np.sqrt(2 * np.pi * variance) / dimension

    def configure(eps: SLEPc.EPS) -> None:
        eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
        eps.setInterval(sigma - reach, sigma + reach)
        eps.setDimensions(2 * NEV)
        transform = eps.getST()
        transform.setType("filter")
        transform.setFilterRange(edges[0] - 0.01, edges[1] + 0.01)
        transform.setFilterDegree(int(1.5 * (edges[1] - edges[0]) / reach))

    return _slepc(matrix, sigma, configure)


PEERS = {peer.__name__: peer for peer in (pardiso, mumps, superlu, slepc_filter, stock_minres)}

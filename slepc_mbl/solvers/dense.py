"""Dense LAPACK, for a sector hardly larger than an iterative solver's basis would be."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from slepc_mbl.solvers.problem import Eigenpairs, Problem, Spectrum
from slepc_mbl.solvers.ritz import residual_norms


def solve_dense(problem: Problem) -> Eigenpairs:
    """Also sets the problem's spectrum, since it finds the edges on the way."""
    layout, comm = problem.layout, problem.layout.comm
    levels, pieces = np.empty(0), None
    if comm.rank == 0:
        matrix = problem.operator.dense()
        levels, whole = linalg.eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
    levels = comm.bcast(levels)
    problem.set_spectrum(Spectrum(float(levels[0]), float(levels[-1])))
    nearest = np.sort(np.argsort(np.abs(levels - problem.sigma), kind="stable")[: problem.nev])
    if comm.rank == 0:
        pieces = np.hsplit(whole.T[nearest], np.cumsum(layout.row_counts)[:-1])
    vectors = np.ascontiguousarray(comm.scatter(pieces))
    energies = levels[nearest]
    return Eigenpairs(energies, residual_norms(problem, energies, vectors), vectors)

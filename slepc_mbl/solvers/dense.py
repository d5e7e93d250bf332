"""Problems that need no iteration: a diagonal matrix, or one hardly larger than a basis."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from slepc_mbl.solvers.problem import Eigenpairs, Problem, Spectrum
from slepc_mbl.solvers.ritz import residual_norms


def solve_dense(problem: Problem) -> Eigenpairs:
    """Also sets the problem's spectrum, since it finds the edges on the way."""
    layout, comm = problem.layout, problem.layout.comm
    levels, pieces, matrix = np.empty(0), None, problem.operator.dense()
    if comm.rank == 0:
        levels, whole = linalg.eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
    levels = comm.bcast(levels)
    problem.set_spectrum(Spectrum(float(levels[0]), float(levels[-1])))
    nearest = np.sort(np.argsort(np.abs(levels - problem.sigma), kind="stable")[: problem.nev])
    if comm.rank == 0:
        pieces = np.hsplit(whole.T[nearest], np.cumsum(layout.row_counts)[:-1])
    vectors = np.ascontiguousarray(comm.scatter(pieces))
    energies = levels[nearest]
    return Eigenpairs(energies, residual_norms(problem, energies, vectors), vectors)


def solve_diagonal(problem: Problem) -> Eigenpairs:
    """Also sets the problem's spectrum."""
    layout, diagonal = problem.layout, problem.operator.diagonal()
    problem.set_spectrum(Spectrum(-layout.largest(-diagonal), layout.largest(diagonal)))
    ours = np.argsort(np.abs(diagonal - problem.sigma), kind="stable")[: problem.nev]
    levels, rows = (
        np.concatenate(layout.comm.allgather(each))
        for each in (diagonal[ours], ours + layout.first_row)
    )
    nearest = np.argsort(np.abs(levels - problem.sigma), kind="stable")[: problem.nev]
    nearest = nearest[np.argsort(levels[nearest], kind="stable")]
    vectors = (rows[nearest, None] == layout.first_row + np.arange(layout.rows)).astype(float)
    return Eigenpairs(levels[nearest], np.zeros(problem.nev), vectors)

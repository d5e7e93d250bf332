"""H with stored entries, for direct and dense solvers."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from slepc_mbl.kernels.chain.tables import diagonal
from slepc_mbl.parallel.chain_layout import ChainLayout


def local_rows(layout: ChainLayout) -> sparse.csr_matrix:
    states = layout.states()
    rows = [np.arange(layout.rows)]
    columns = [layout.first_row + rows[0]]
    for left, right in layout.chain.bonds:
        rows.append(np.flatnonzero((states >> left ^ states >> right) & 1))
        columns.append(layout.basis.rows(states[rows[-1]] ^ (1 << left | 1 << right)))
    values = np.full(sum(map(len, rows)), 0.5)
    values[: layout.rows] = diagonal(layout.links.tables(layout.chain))
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_matrix((values, places), shape=(layout.rows, layout.dimension))


def aij_matrix(layout: ChainLayout) -> PETSc.Mat:
    """The caller destroys it."""
    rows = local_rows(layout)
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    matrix = PETSc.Mat().createAIJ(layout.matrix_sizes, csr=csr, comm=layout.comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return matrix
